"""The list of methods that `compare` and `predict` take, each with settings of its own."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpigossip.engine.own_code import own_parameters
from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.network.primitives.mix import Mix
from mpigossip.options.checks import one_of, parameters, plain_value
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, SAMPLED, Settings
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

# The options that go only to the methods that take them.
PER_METHOD = (
    *("tau", "sampler", "drop", "drop_length", "momentum", "exchange", "schedule", "window"),
    *("mixing", "compress", "batch", "params"),
)


class Entry(NamedTuple):
    """One item of the list, as it was written. To read it runs none of a user's code."""

    label: str
    method: Any  # a name, FILE.py:NAME, a class or an object
    own: Keywords  # its options and parameters, which only its method can tell apart
    params: Keywords  # what was expressly given as parameters


class ListedMethod:
    """An entry whose method has been found, so that its settings can be made.

    The argument `values` below has one value for each key that a study varies or tunes.

    Attributes:
        shared: The settings that were given for all the methods.
        parameters: Those of a user's class. They hide the options that have the same names.
    """

    def __init__(self, entry: Entry, shared: Settings, keywords: Keywords) -> None:
        method = name_or_code("method", entry.method, keywords)
        self.label, self.shared, self.parameters = entry.label, shared, set[str]()
        preset: Keywords = {}
        if isinstance(method, UserCode):
            self.parameters.update(own_parameters(method, keywords) - entry.params.keys())
        else:
            method, preset = _named_methods()[one_of("methods", method, _named_methods())]
        self.method, self._preset = method, preset
        self._options, self._params = dict[str, Any](method=method), dict(entry.params)
        for key, value in entry.own.items():
            is_object = key in ("mixing", "sampler") and not isinstance(value, str | os.PathLike)
            if key in self.parameters or key not in OPTIONS:
                self._params[key] = value
            elif key in (*PER_METHOD, "iterations") and not is_object:
                self._options[key] = value
            else:
                raise InputError(
                    f"this {key} cannot be one method's alone; give {option(key)} for all"
                )

    def taken(self, values: Keywords) -> dict[str, Any]:
        """Those of the values that this method can use, and that its entry does not set itself."""
        spec = self._spec(values)
        names = {*self.parameters, *spec.parameters} - self._params.keys()
        return {
            key: value
            for key, value in values.items()
            if key in names or (self._is_option(key) and self._takes(spec, key, value))
        }

    def settings(self, values: Keywords) -> Settings:
        """The settings of a run of this method.

        The entry's own settings override the `values`, and those override the shared settings.
        """
        spec, options, params = self._spec(values), dict(self._preset), dict[str, Any]()
        for key in PER_METHOD:
            value = getattr(self.shared, key)
            if value != OPTIONS[key].default and self._takes(spec, key, value):
                options[key] = value
        for key, value in self.taken(values).items():
            (options if self._is_option(key) else params)[key] = value
        options["params"] = options.get("params", {}) | params | self._params or None
        checked, changed = Settings.of(options | self._options), ["method", *PER_METHOD]
        if "iterations" in self._options:
            changed += ["iterations", "max_iterations"]
        return replace(self.shared, **{key: getattr(checked, key) for key in changed})

    def _is_option(self, key: str) -> bool:
        return key in PER_METHOD and key not in self.parameters

    def _spec(self, values: Keywords) -> Any:
        """The method's `Spec`, which depends on the values: a compressor brings a parameter."""
        options = {key: values[key] for key in filter(self._is_option, values)}
        return spec_for(replace(self.shared, **options | self._options))

    def _takes(self, spec: Any, key: str, value: object) -> bool:
        """Whether an option that was given for all the methods goes to this one."""
        if key in self._options or (
            key == "mixing" and value == SAMPLED and Mix in spec.primitives
        ):
            return False
        if any(
            key in preset for method, preset in _named_methods().values() if method == self.method
        ):
            return key in self._preset  # so β goes to `momentum`, and not to `rbk`
        return bool(spec.takes(key))


def _named_methods() -> dict[str, tuple[str, Keywords]]:
    """Each name that a list can have, with its method and any options that the name presets."""
    return {
        name: (method, preset)
        for method, kind in METHODS.items()
        for name, preset in {method: {}, **kind.spec.presets}.items()
    }


def usual_methods(inputs: Collection[str]) -> list[str]:
    """The default list. A method that would ignore one of the problem's `inputs` is no rival."""
    return [
        name
        for method, kind in METHODS.items()
        if kind.spec.usual and kind.spec.optimises == ("objective" in inputs)
        if all(map(kind.spec.takes, inputs))
        for name in (method, *kind.spec.presets)
    ]


def parse_entries(listed: Any) -> list[Entry]:
    """Parses the option `methods`, which is a text or a list.

    An entry with no `label` is named by its method and its settings.
    """
    # A text is split at the commas that are outside square brackets.
    items = re.split(r",(?![^\[]*\])", listed) if isinstance(listed, str) else listed
    if not isinstance(items, list | tuple) or not items:
        raise InputError(f"{option('methods')} takes a list of one method or more, not {listed!r}")
    parsed = list(map(_parse_entry, items))
    names = [name_or_code("method", method, {}) for method, _ in parsed]
    entries: dict[str, Entry] = {}
    for name, (method, own) in zip(names, parsed, strict=True):
        label, params = own.pop("label", None), parameters("params", own.pop("params", None) or {})
        if label is None:
            # Objects of one class are told apart by what they were made with.
            made = getattr(name, "instance_params", None) if names.count(name) > 1 else None
            shown = (f"{key}={value}" for key, value in (params | own or made or {}).items())
            label = f"{name}[{','.join(shown)}]".removesuffix("[]")
            while isinstance(name, UserCode) and label in entries:
                label += "'"
        if not (isinstance(label, str) and label and label.isprintable()):
            raise InputError(f"a method's label cannot be {label!r}; give a line of text")
        entry = Entry(label, method, own, params)
        if entries.setdefault(label, entry) != entry:
            raise InputError(f"two of the {option('methods')} are labelled {label}; rename one")
    return list(entries.values())


def _parse_entry(item: Any) -> tuple[Any, dict[str, Any]]:
    """The method and the settings of a mapping, or of a text such as choco[compress=sign]."""
    if isinstance(item, Mapping):
        own = dict(item)
        return own.pop("method", None), own
    if not isinstance(item, str):
        return item, {}
    # The first group is the name, and the second is the text in any brackets after it.
    match = re.fullmatch(r"([^\[\]]+?)\s*(?:\[([^\[\]]*)\])?", item.strip())
    pairs = [pair.split("=", 1) for pair in match[2].split(",")] if match and match[2] else []
    if not match or any(len(pair) < 2 for pair in pairs):
        raise InputError(
            f"{option('methods')} cannot take {item!r}; write a name, or a name with its "
            "settings, as in choco[compress=top:0.1,gamma=0.3]"
        )
    texts = {key.strip().replace("-", "_"): text.strip() for key, text in pairs}
    own = {key: text if key == "label" else plain_value(text) for key, text in texts.items()}
    return match[1], own


def lineup(
    listed: Any, shared: Settings, keywords: Keywords, keys: Collection[str] = ()
) -> list[ListedMethod]:
    """Finds the method of each entry of the list, and adds the variants that the options ask for.

    `keywords` are those of the call, and `keys` are those that a study varies or tunes.
    """
    entries, found = parse_entries(listed), []
    for entry in entries:
        found.append(ListedMethod(entry, shared, keywords))
        # If its option is given, a name such as `momentum` joins its plain method.
        for name, (method, preset) in _named_methods().items():
            is_wanted = any(getattr(shared, key) or key in keys for key in preset)
            is_listed = any(name in (other.label, other.method) for other in entries)
            if is_wanted and not is_listed and entry == (method, method, {}, {}):
                found.append(ListedMethod(Entry(name, name, {}, {}), shared, keywords))
    # Built-in methods have parameters named beta and gamma too. So if a user's class has
    # parameters, the shared `params` go only to such classes.
    for_classes = any(each.parameters for each in found)
    for each in found:
        if not each.parameters and (for_classes or isinstance(each.method, UserCode)):
            each.shared = replace(shared, params=None)
    return found


def contenders(listed: Any, shared: Settings, keywords: Keywords) -> dict[str, Settings]:
    """The settings by label, for a list that is neither varied nor tuned."""
    found = {each.label: each.settings({}) for each in lineup(listed, shared, keywords)}
    refuse_unused(shared, found.values())
    return found


def refuse_unused(shared: Settings, found: Collection[Settings]) -> None:
    """Refuses an option that was given for all the methods and applies to none of them.

    `found` has the settings of all the runs. An option also counts as used if a method's `Spec`
    imposes the same value.
    """
    for key in PER_METHOD:
        value, default = getattr(shared, key), OPTIONS[key].default
        if value != default and not any(
            getattr(each, key) != default or spec_for(each).imposed.get(key) == value
            for each in found
        ):
            known = lineup(list(_named_methods()), shared, {})
            takers = [each.label for each in known if each.taken({key: value})]
            raise InputError(
                f"{option(key, value)} applies to none of the {option('methods')}; leave it out, "
                f"or add one of {', '.join(takers)}"
            )

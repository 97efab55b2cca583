"""The list of methods that `compare` and `predict` take, each with settings of its own."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mpigossip.engine.own_code import own_parameters
from mpigossip.methods.base import Spec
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
    own: dict[str, Any]  # its options and parameters, which only its method can tell apart
    params: dict[str, Any]  # what was expressly given as parameters


@dataclass(frozen=True)
class Contender:
    """One method of the list. `values` are options or parameters that a study varies or tunes."""

    label: str
    method: str
    shared: Settings  # as they were given for all the methods
    preset: Keywords  # the options that its name stands for, as `momentum` does
    parameters: frozenset[str] = (
        frozenset()
    )  # of a user's class; they hide the options of their names
    options: Keywords = field(default_factory=dict)  # of its own
    params: Keywords = field(default_factory=dict)

    def taken(self, values: Keywords) -> dict[str, Any]:
        """Those that it has a use for, and no value of its own."""
        spec = self._spec(values)
        names = {*self.parameters, *spec.parameters} - self.params.keys()
        return {
            key: value
            for key, value in values.items()
            if key in names or (key not in self.parameters and self._takes(spec, key, value))
        }

    def settings(self, values: Keywords) -> Settings:
        spec, options, params = self._spec(values), dict(self.preset), dict[str, Any]()
        for key, value in vars(self.shared).items():
            if self._takes(spec, key, value) and value != OPTIONS[key].default:
                options[key] = value
        for key, value in self.taken(values).items():
            (options if self._is_option(key) else params)[key] = value
        params = {**options.get("params", {}), **params, **self.params}
        checked = Settings.of(
            {**options, **self.options, "method": self.method, "params": params or None}
        )
        changed = ["method", *PER_METHOD]
        if "iterations" in self.options:
            changed += ["iterations", "max_iterations"]
        return replace(self.shared, **{key: getattr(checked, key) for key in changed})

    def _is_option(self, key: str) -> bool:
        return key in PER_METHOD and key not in self.parameters

    def _spec(self, values: Keywords) -> Spec:
        """An option may change what it takes, as a compressor brings a parameter."""
        options = {key: values[key] for key in values if self._is_option(key)}
        return spec_for(replace(self.shared, **{**options, **self.options}, method=self.method))

    def _takes(self, spec: Spec, key: str, value: object) -> bool:
        """Whether an option that was given for all goes to this one."""
        if key not in PER_METHOD or key in self.options:
            return False
        presets = (preset for method, preset in _named_methods().values() if method == self.method)
        if any(key in preset for preset in presets):  # it goes to `momentum`, and not to `rbk`
            return key in self.preset
        needs_matrix = key == "mixing" and value == SAMPLED and Mix in spec.primitives
        return spec.takes(key) and not needs_matrix


def _named_methods() -> dict[str, tuple[str, Keywords]]:
    """Each name that a list can have, with its method and any options that the name presets."""
    return {
        name: (method, preset)
        for method, kind in METHODS.items()
        for name, preset in {method: {}, **kind.spec.presets}.items()
    }


def usual_methods(inputs: Collection[str]) -> list[str]:
    """The default list. A method that would ignore one of the problem's `inputs` is no rival."""
    specs = {name: METHODS[method].spec for name, (method, _) in _named_methods().items()}
    return [
        name
        for name, spec in specs.items()
        if spec.usual and spec.optimises == ("objective" in inputs) and all(map(spec.takes, inputs))
    ]


def parse_entries(listed: Any) -> list[Entry]:
    """An entry with no `label` is named by its method and its settings."""
    items = re.split(r",(?![^\[]*\])", listed) if isinstance(listed, str) else listed
    if not isinstance(items, list | tuple) or not items:
        raise InputError(f"{option('methods')} takes a list of one method or more, not {listed!r}")
    parsed = [_parse_entry(item) for item in items]
    names = [name_or_code("method", method, {}) for method, _, _ in parsed]
    entries: dict[str, Entry] = {}
    for name, (method, own, params) in zip(names, parsed, strict=True):
        label = own.pop("label", None)
        if label is None:
            made = getattr(name, "instance_params", None) if names.count(name) > 1 else None
            shown = ",".join(
                f"{key}={value}" for key, value in (params | own or made or {}).items()
            )
            label = f"{name}[{shown}]" if shown else str(name)
            while isinstance(name, UserCode) and label in entries:
                label += "'"
        if not (isinstance(label, str) and label and label.isprintable()):
            raise InputError(f"a method's label cannot be {label!r}; give a line of text")
        entry = Entry(label, method, own, params)
        if entries.setdefault(label, entry) != entry:
            raise InputError(f"two of the {option('methods')} are labelled {label}; rename one")
    return list(entries.values())


def _parse_entry(item: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """A method, a mapping with `method`, or a text such as choco[compress=sign]."""
    if isinstance(item, Mapping):
        own = dict(item)
        method, params = (
            own.pop("method", None),
            parameters("params", own.pop("params", None) or {}),
        )
        # A study.toml may have all the settings there, as texts.
        is_flat = isinstance(item.get("params"), list) and not own
        return (method, params, {}) if is_flat else (method, own, params)
    if not isinstance(item, str):
        return item, {}, {}
    match = re.fullmatch(r"([^\[\]]+?)\s*(?:\[([^\[\]]*)\])?", item.strip())
    pairs = [pair.split("=", 1) for pair in match[2].split(",")] if match and match[2] else []
    if not match or any(len(pair) < 2 for pair in pairs):
        raise InputError(
            f"{option('methods')} cannot take {item!r}; write a name, or a name with its "
            "settings, as in choco[compress=top:0.1,gamma=0.3]"
        )
    texts = {key.strip().replace("-", "_"): text.strip() for key, text in pairs}
    return (
        match[1],
        {k: text if k == "label" else plain_value(text) for k, text in texts.items()},
        {},
    )


def lineup(
    listed: Any, shared: Settings, keywords: Keywords, keys: Collection[str] = ()
) -> list[Contender]:
    """`keywords` are those of the call, and `keys` those that a study has lists of values for."""
    entries, found = parse_entries(listed), []
    labels = [entry.label for entry in entries]
    for entry in entries:
        found.append(_contender(entry, shared, keywords))
        # If its option is given, a name such as `momentum` joins its plain method.
        for name, (method, preset) in _named_methods().items():
            is_wanted = any(getattr(shared, key) or key in keys for key in preset)
            is_listed = name in labels or any(other.method == name for other in entries)
            if is_wanted and not is_listed and entry == (method, method, {}, {}):
                found.append(Contender(name, method, shared, preset))
    # Built-in methods have parameters named beta and gamma too, so a user's classes come first.
    takers = [each for each in found if each.parameters]
    takers = takers or [each for each in found if not isinstance(each.method, UserCode)]
    without = replace(shared, params=None)
    return [each if each in takers else replace(each, shared=without) for each in found]


def _contender(entry: Entry, shared: Settings, keywords: Keywords) -> Contender:
    method, names = name_or_code("method", entry.method, keywords), frozenset[str]()
    preset: Keywords = {}
    if isinstance(method, UserCode):
        names = frozenset(own_parameters(method, keywords)).difference(entry.params)
    else:
        method, preset = _named_methods()[one_of("methods", method, _named_methods())]
    options, params = {}, dict(entry.params)
    for key, value in entry.own.items():
        is_object = key in ("mixing", "sampler") and not isinstance(value, str | os.PathLike)
        if key in names or key not in OPTIONS:
            params[key] = value
        elif key in (*PER_METHOD, "iterations") and not is_object:
            options[key] = value
        else:
            raise InputError(
                f"this {key} cannot be set for one of the methods alone; give {option(key)} for all"
            )
    return Contender(entry.label, method, shared, preset, names, options, params)


def contenders(listed: Any, shared: Settings, keywords: Keywords) -> dict[str, Settings]:
    """The settings by label, for a list that is neither varied nor tuned."""
    found = {each.label: each.settings({}) for each in lineup(listed, shared, keywords)}
    refuse_unused(shared, found.values())
    return found


def refuse_unused(shared: Settings, found: Collection[Settings]) -> None:
    """`found` has all the settings that will run. One may impose a value without taking it."""
    for key in PER_METHOD:
        value, default = getattr(shared, key), OPTIONS[key].default
        if value != default and not any(
            getattr(each, key) != default or spec_for(each).imposed.get(key) == value
            for each in found
        ):
            takers = [
                name
                for name, (method, preset) in _named_methods().items()
                if Contender(name, method, shared, preset).taken({key: value})
            ]
            raise InputError(
                f"{option(key, value)} applies to none of the {option('methods')}; leave it out, "
                f"or add one of {', '.join(takers)}"
            )

"""The list of methods that `compare` and `predict` take, each with settings of its own."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.network.primitives.mix import Mix
from mpigossip.options.checks import Parameters, one_of, plain_value
from mpigossip.options.lists import Lists
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, SAMPLED, Settings
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

# The options that go only to the methods that take them.
PER_METHOD = (
    *("tau", "sampler", "drop", "drop_length", "momentum", "exchange", "schedule", "window"),
    *("mixing", "compress", "batch", "params"),
)
_IN_BRACKETS = (*PER_METHOD, "iterations", "label")
_ENTRY = re.compile(r"([^\[\]]+?)\s*(?:\[([^\[\]]*)\])?")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


@dataclass(frozen=True)
class Contender:
    """One entry of the list."""

    label: str
    method: str
    preset: Mapping[str, float]  # the options that its name stands for
    own: Parameters  # the options and parameters in its brackets
    asked: Settings  # for all the methods

    def settings(self, values: Keywords | None = None) -> Settings:
        """`values` are options or parameters, which count as if they had been given for all."""
        values, own = values or {}, self.own
        shared, given, spec = self._shared(values), self._given(), spec_for(self._chosen(values))
        shared = {key: value for key, value in shared.items() if spec.takes(key)}
        if shared.get("mixing") == SAMPLED and Mix in spec.primitives:  # it needs a matrix
            del shared["mixing"]
        values = {key: values[key] for key in values if spec.own or key in spec.parameters}
        named = {key: value for key, value in {**values, **own}.items() if key not in OPTIONS}
        params = (shared.get("params") or {}) | named
        checked = Settings.of({**shared, "params": params or None, **given})
        changed = ("method", *PER_METHOD, *("iterations", "max_iterations") * ("iterations" in own))
        return replace(self.asked, **{key: getattr(checked, key) for key in changed})

    def _shared(self, values: Keywords) -> Keywords:
        """An option that a name presets goes to that name alone."""
        keys = [key for key in PER_METHOD if key not in _preset_keys()]
        shared = {key: values.get(key, getattr(self.asked, key)) for key in keys}
        for key, value in self.preset.items():
            shared[key] = values.get(key, getattr(self.asked, key) or value)
        return shared

    def _given(self) -> Keywords:
        return {key: self.own[key] for key in self.own if key in OPTIONS} | {"method": self.method}

    def _chosen(self, values: Keywords) -> Settings:
        """With every option, whether it takes it or not: enough to tell its spec."""
        return Settings.of({**self._shared(values), **self._given()})

    def leaves_open(
        self, key: str, lists: Lists, parameters_of: Callable[[UserCode], Collection[str]]
    ) -> bool:
        """Whether it takes this option or parameter, and has no value of its own for it.

        An option in the study's `lists` may change what it takes, as a compressor brings a step.
        """
        variants = [
            {name: value} for name in ("mixing", "compress") for value in lists.get(name, ())
        ]
        specs = [spec_for(self._chosen(values)) for values in ({}, *variants)]
        if key in self.own or key in _preset_keys():
            return key not in self.own and key in self.preset
        if key in OPTIONS:
            return any(spec.takes(key) for spec in specs)
        if isinstance(self.method, UserCode):
            return key in parameters_of(self.method)
        return any(key in spec.parameters for spec in specs)


def named_methods() -> dict[str, tuple[str, Mapping[str, float]]]:
    """Each name that a list can have, with its method and any options that the name presets."""
    found: dict[str, tuple[str, Mapping[str, float]]] = {}
    for method, kind in METHODS.items():
        found[method] = method, {}
        found |= {name: (method, preset) for name, preset in kind.spec.presets.items()}
    return found


def _preset_keys() -> set[str]:
    return {key for _, preset in named_methods().values() for key in preset}


def usual_methods(inputs: Collection[str]) -> list[str]:
    """The default list. A method that would ignore one of the problem's `inputs` is no rival."""
    specs = {name: METHODS[method].spec for name, (method, _) in named_methods().items()}
    return [
        name
        for name, spec in specs.items()
        if spec.usual and spec.optimises == ("objective" in inputs) and all(map(spec.takes, inputs))
    ]


def contenders(listed: Any, asked: Settings, options: Keywords) -> dict[str, Settings]:
    """The settings by label. `asked` has the options that were given for all the methods."""
    found = {each.label: each.settings() for each in lineup(listed, asked, options)}
    refuse_unused(list(found.items()), asked)
    return found


def lineup(
    listed: Any, asked: Settings, options: Keywords, keys: Collection[str] = ()
) -> list[Contender]:
    """`keys` are those that a study has lists of values for."""
    entries, names = entries_of(listed), named_methods()
    parsed = [(_method(name, options), own) for name, own in map(parse_entry, entries)]
    labelled = list(zip(labels_of(entries), parsed, strict=True))
    for name, (method, preset) in names.items():  # if its option is given, it joins its method
        is_wanted = any(getattr(asked, key) or key in keys for key in preset)
        plain = method, (method, Parameters())
        if is_wanted and plain in labelled and name not in dict(parsed):
            labelled.insert(labelled.index(plain) + 1, (name, (name, {})))
    # Built-in methods have parameters named beta and gamma too, so a user's own come first.
    own_class = any(isinstance(m, UserCode) and m.instance_params is None for m, _ in parsed)
    found = {}
    for label, (name, own) in labelled:
        is_own = isinstance(name, UserCode)
        method, preset = (name, {}) if is_own else names[name]
        is_made = getattr(name, "instance_params", None) is not None
        shared = replace(asked, params=None) if is_made or (own_class and not is_own) else asked
        own = {key: value for key, value in own.items() if key != "label"}
        found[label] = Contender(label, method, preset, own, shared)
    return list(found.values())


def entries_of(listed: Any) -> Sequence[object]:
    entries = _COMMA_OUTSIDE_BRACKETS.split(listed) if isinstance(listed, str) else listed
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"{option('methods')} takes a list of one method or more, not {listed!r}")
    return entries


def labels_of(entries: Sequence[object]) -> list[str]:
    """An entry with no `label` is named by its method and its settings."""
    parsed = [(_method(name, {}), own) for name, own in map(parse_entry, entries)]
    labels: list[str] = []
    for name, own in parsed:
        has_twin = sum(other == name for other, _ in parsed) > 1
        shown = own or (has_twin and getattr(name, "instance_params", None))
        settings = f"[{','.join(f'{k}={v}' for k, v in shown.items())}]" if shown else ""
        label = own.get("label", f"{name}{settings}")
        while isinstance(name, UserCode) and label in labels and "label" not in own:
            label += "'"
        if label in labels and (name, own) != parsed[labels.index(label)]:
            raise InputError(f"two of the {option('methods')} are labelled {label}; rename one")
        labels.append(label)
    return labels


def parse_entry(entry: object) -> tuple[object, Parameters]:
    """An entry is a method, a mapping with `method`, or a text such as choco[compress=sign]."""
    own: Parameters = {}
    if isinstance(entry, Mapping):
        own = {key: value for key, value in entry.items() if key not in ("method", "params")}
        own = OPTIONS["params"].kind.check("params", entry.get("params") or {}) | own
        entry = entry.get("method")
    elif isinstance(entry, str):
        match = _ENTRY.fullmatch(entry.strip())
        pairs = [pair.partition("=") for pair in match[2].split(",")] if match and match[2] else []
        if not match or not all(equals for _, equals, _ in pairs):
            raise InputError(
                f"{option('methods')} cannot take {entry!r}; write a name, or a name with its "
                "settings, as in choco[compress=top:0.1,gamma=0.3]"
            )
        texts = {key.strip().replace("-", "_"): text.strip() for key, _, text in pairs}
        own = {key: text if key == "label" else plain_value(text) for key, text in texts.items()}
        entry = match[1]
    for key in own.keys() & OPTIONS.keys():
        if key not in _IN_BRACKETS or (
            key in ("mixing", "sampler") and not isinstance(own[key], str | os.PathLike)
        ):
            raise InputError(
                f"this {key} cannot be set for one of the methods alone; give {option(key)} for all"
            )
    if not (isinstance(label := own.get("label", "none"), str) and label and label.isprintable()):
        raise InputError(f"a method's label cannot be {label!r}; give a line of text")
    return entry, own


def _method(entry: object, options: Keywords) -> str:
    method = name_or_code("method", entry, options)
    return method if isinstance(method, UserCode) else one_of("methods", method, named_methods())


def refuse_unused(found: Sequence[tuple[str, Settings]], asked: Settings) -> None:
    """`found` has all the settings that will run, with their labels."""
    for key in PER_METHOD:
        value = getattr(asked, key)
        if value == OPTIONS[key].default:
            continue
        takers = [name for name, (_, preset) in named_methods().items() if key in preset]
        if takers:
            used = any(getattr(each, key) for _, each in found)
        elif value == SAMPLED:
            used = any(each.mixing == value for _, each in found)
            sampled = {name: spec_for(Settings(method=name, mixing=value)) for name in METHODS}
            takers = [n for n, s in sampled.items() if s.takes(key) and Mix not in s.primitives]
        else:
            specs = (spec_for(each) for _, each in found)
            used = any(spec.takes(key) or spec.imposed.get(key) == value for spec in specs)
            takers = [name for name, kind in METHODS.items() if kind.spec.takes(key)]
        if not used:
            raise InputError(
                f"{option(key, value)} applies to none of "
                f"{option('methods', ','.join(dict(found)))}; leave it "
                f"out, or add one of {', '.join(takers)}"
            )

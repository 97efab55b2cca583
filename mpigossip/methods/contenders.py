"""The list of methods that `compare` and `predict` take, each with settings of its own."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.options.checks import Parameters, one_of, plain_value
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

# The options that go only to the methods that take them.
PER_METHOD = (
    *("tau", "sampler", "drop", "drop_length", "momentum", "exchange", "schedule", "window"),
    *("mixing", "compress", "batch", "params"),
)
_ENTRY = re.compile(r"([^\[\]]+?)\s*(?:\[([^\[\]]*)\])?")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_WAY = re.compile(r"/(subcomm|p2p)(/seeded)?$")


def label_of(name: str) -> str:
    """A setting's name, without the exchange and the schedule that `compare` adds."""
    return _WAY.sub("", name)


def named_methods() -> dict[str, tuple[str, Mapping[str, float]]]:
    """Each name that a list can have, with its method and any options that the name presets."""
    found: dict[str, tuple[str, Mapping[str, float]]] = {}
    for method, kind in METHODS.items():
        found[method] = method, {}
        found |= {name: (method, preset) for name, preset in kind.spec.presets.items()}
    return found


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
    entries = _COMMA_OUTSIDE_BRACKETS.split(listed) if isinstance(listed, str) else listed
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"{option('methods')} takes a list of one method or more, not {listed!r}")
    parsed, names = [_parse(entry, options) for entry in entries], named_methods()
    # An option that a name presets goes to that name alone, which joins its plain method.
    reserved = {key: OPTIONS[key].default for _, preset in names.values() for key in preset}
    for name, (method, preset) in names.items():
        if any(getattr(asked, key) for key in preset) and (method, {}) in parsed:
            parsed.insert(parsed.index((method, {})) + 1, (name, {}))
    # Built-in methods have parameters named beta and gamma too, so a user's own come first.
    own_class = any(isinstance(m, UserCode) and m.instance_params is None for m, _ in parsed)
    found: dict[str, Settings] = {}
    for name, own in parsed:
        method, preset = (name, {}) if isinstance(name, UserCode) else names[name]
        shared = {key: getattr(asked, key) for key in PER_METHOD} | reserved
        shared |= {key: getattr(asked, key) or value for key, value in preset.items()}
        made = getattr(method, "instance_params", None)
        if made is not None or (own_class and not isinstance(method, UserCode)):
            shared["params"] = None
        given = {k: v for k, v in own.items() if k in PER_METHOD} | {"method": method}
        spec = spec_for(Settings.of(shared | given))
        shared = {key: value for key, value in shared.items() if spec.takes(key)}
        params = (shared.get("params") or {}) | {k: v for k, v in own.items() if k not in OPTIONS}
        checked = Settings.of(shared | {"params": params or None} | given)
        settings = replace(asked, **{key: getattr(checked, key) for key in ("method", *PER_METHOD)})
        twins = [other for other, _ in parsed if other == name]
        shown = own or (made if made and len(twins) > 1 else {})
        label = str(name) + (f"[{','.join(f'{k}={v}' for k, v in shown.items())}]" if shown else "")
        while isinstance(method, UserCode) and label in found:
            label += "'"
        found[label] = settings
    _refuse_unused(found, asked)
    return found


def _parse(entry: Any, options: Keywords) -> tuple[str, Parameters]:
    """An entry is a method, a mapping with `method`, or a text such as choco[compress=sign]."""
    own: Parameters = {}
    if isinstance(entry, Mapping):
        own = dict(entry)
        entry, own = own.pop("method", None), dict(own.pop("params", None) or {}) | own
    elif isinstance(entry, str):
        match = _ENTRY.fullmatch(entry.strip())
        pairs = [pair.partition("=") for pair in match[2].split(",")] if match and match[2] else []
        if not match or not all(equals for _, equals, _ in pairs):
            raise InputError(
                f"{option('methods')} cannot take {entry!r}; write a name, or a name with its "
                "settings, as in choco[compress=top:0.1,gamma=0.3]"
            )
        entry, own = match[1], {key.strip(): plain_value(text.strip()) for key, _, text in pairs}
    for key in own.keys() & OPTIONS.keys():
        if key not in PER_METHOD or (
            key in ("mixing", "sampler") and not isinstance(own[key], str | os.PathLike)
        ):
            raise InputError(
                f"this {key} cannot be set for one of the methods alone; give {option(key)} for all"
            )
    method = name_or_code("method", entry, options)
    return method if isinstance(method, UserCode) else one_of(
        "methods", method, named_methods()
    ), own


def _refuse_unused(found: dict[str, Settings], asked: Settings) -> None:
    for key in PER_METHOD:
        value = getattr(asked, key)
        if value == OPTIONS[key].default:
            continue
        takers = [name for name, (_, preset) in named_methods().items() if key in preset]
        if takers:
            used = any(getattr(each, key) for each in found.values())
        else:
            specs = map(spec_for, found.values())
            used = any(spec.takes(key) or spec.imposed.get(key) == value for spec in specs)
            takers = [name for name, kind in METHODS.items() if kind.spec.takes(key)]
        if not used:
            raise InputError(
                f"{option(key, value)} applies to none of "
                f"{option('methods', ','.join(found))}; leave it "
                f"out, or add one of {', '.join(takers)}"
            )

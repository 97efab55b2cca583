"""The list of methods that `compare` and `predict` take, each with settings of its own."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpigossip.methods.registry import METHODS, method_for
from mpigossip.options.checks import one_of, plain_value
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

MOMENTUM = 0.4
NAMES = ("rbk", "momentum", *list(METHODS)[1:])
# The options that go only to the methods that take them.
OPTIONAL = (
    "tau",
    "sampler",
    "drop",
    "momentum",
    "exchange",
    "schedule",
    "window",
    "mixing",
    "compress",
    "params",
)
_ENTRY = re.compile(r"([^\[\]]+?)\s*(?:\[([^\[\]]*)\])?")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_WAY = re.compile(r"/(subcomm|p2p)(/seeded)?$")


def label_of(name: str) -> str:
    """A setting's name, without the exchange and the schedule that `compare` adds."""
    return _WAY.sub("", name)


def contenders(listed: Any, asked: Settings, options: Mapping[str, Any]) -> dict[str, Settings]:
    """The settings by label. `asked` has the options that were given for all the methods."""
    entries = _COMMA_OUTSIDE_BRACKETS.split(listed) if isinstance(listed, str) else listed
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"{option('methods')} takes a list of one method or more, not {listed!r}")
    parsed = [_parse(entry, options) for entry in entries]
    if asked.momentum and ("rbk", {}) in parsed:
        parsed.insert(parsed.index(("rbk", {})) + 1, ("momentum", {}))
    # Built-in methods have parameters named beta and gamma too, so a user's own come first.
    own_class = any(isinstance(m, UserCode) and m.instance_params is None for m, _ in parsed)
    found: dict[str, Settings] = {}
    for method, own in parsed:
        blank = Settings(method="rbk" if method == "momentum" else method)
        shared = {key: getattr(asked, key) for key in OPTIONAL if blank.takes(key)}
        shared["momentum"] = (asked.momentum or MOMENTUM) if method == "momentum" else 0.0
        made = getattr(method, "instance_params", None)
        if made is not None or (own_class and not isinstance(method, UserCode)):
            shared["params"] = None
        params = (shared.get("params") or {}) | {k: v for k, v in own.items() if k not in OPTIONAL}
        given = {k: v for k, v in own.items() if k in OPTIONAL} | {"method": blank.method}
        checked = Settings.of(shared | {"params": params or None} | given)
        settings = replace(asked, **{key: getattr(checked, key) for key in ("method", *OPTIONAL)})
        twins = [other for other, _ in parsed if other == method]
        shown = own or (made if made and len(twins) > 1 else {})
        label = str(method) + (
            f"[{','.join(f'{k}={v}' for k, v in shown.items())}]" if shown else ""
        )
        while isinstance(method, UserCode) and label in found:
            label += "'"
        found[label] = settings
    _refuse_unused(found, asked)
    return found


def _parse(entry: Any, options: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """An entry is a method, a mapping with `method`, or a text such as choco[compress=sign]."""
    own: dict[str, Any] = {}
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
        if key not in OPTIONAL or (
            key in ("mixing", "sampler") and not isinstance(own[key], str | os.PathLike)
        ):
            raise InputError(
                f"this {key} cannot be set for one of the methods alone; give {option(key)} for all"
            )
    method = name_or_code("method", entry, options)
    return method if isinstance(method, UserCode) else one_of("methods", method, NAMES), own


def _refuse_unused(found: dict[str, Settings], asked: Settings) -> None:
    for key in OPTIONAL:
        value = getattr(asked, key)
        if value == OPTIONS[key].default:
            continue
        if key == "momentum":
            used = any(each.momentum for each in found.values())
        else:
            used = any(
                each.takes(key) or method_for(each).fixed.get(key) == value
                for each in found.values()
            )
        if not used:
            takers = (
                ["momentum"]
                if key == "momentum"
                else [name for name in METHODS if Settings(method=name).takes(key)]
            )
            raise InputError(
                f"{option(key, value)} applies to none of "
                f"{option('methods', ','.join(found))}; leave it "
                f"out, or add one of {', '.join(takers)}"
            )

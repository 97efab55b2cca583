"""Finds the arrays in what a user gives, in an order that is the same on every rank.

torch is never imported: a program that has tensors has imported it already.
"""

import sys
from collections.abc import Iterator, Mapping, MappingView, Set
from typing import Any

import numpy as np

# An array or a torch module, after the keys that lead to it, such as "['head']['bias']".
Named = tuple[str, Any]


class Unusable(Exception):
    """What was given cannot be averaged."""

    def __init__(self, given: str, cure: str) -> None:
        self.given, self.cure = given, cure


def is_tensor(given: object) -> bool:
    return isinstance(given, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_module(given: object) -> bool:
    return isinstance(given, getattr(sys.modules.get("torch.nn"), "Module", ()))


def flatten(given: Any, name: str = "") -> list[Named]:
    """A dict's entries come in the order of their keys, whatever order they were put in."""
    if isinstance(given, Set) and not isinstance(given, MappingView):
        raise Unusable("a set", "its order differs from rank to rank, so give a list or a dict")
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str):
        raise Unusable("(name, array) pairs", "give dict(...) of them, or the module itself")
    if hasattr(given, "param_groups"):
        raise Unusable("an optimiser", "give its .param_groups, or the module itself")
    if _is_parameter_group(given):
        return flatten(given["params"], name)
    if isinstance(given, Mapping) and not any(map(is_tensor, given)):
        entries = [(f"{name}[{_key_text(key)}]", value) for key, value in given.items()]
        entries.sort(key=lambda entry: entry[0])
    elif isinstance(given, Mapping):  # an optimiser's state, whose keys mean nothing elsewhere
        entries = [(name, value) for value in given.values()]
    elif _is_collection(given):
        entries = [(name, value) for value in given]
    else:
        return [(name, given)]
    return [found for inner_name, value in entries for found in flatten(value, inner_name)]


def tensors_of(module: Any, name: str) -> Iterator[Named]:
    """The parameters and the buffers that its state_dict has, found several times as quickly."""
    for table in (module._parameters, module._buffers):
        for key, tensor in table.items():
            if tensor is not None and key not in module._non_persistent_buffers_set:
                yield f"{name}.{key}", tensor
    for key, child in module._modules.items():
        if child is not None:
            yield from tensors_of(child, f"{name}.{key}")


def _key_text(key: object) -> str:
    return repr(key.item() if isinstance(key, np.generic) else key)


def _is_collection(given: object) -> bool:
    if isinstance(given, str | bytes) or is_tensor(given) or is_module(given):
        return False
    return hasattr(given, "__iter__") and not hasattr(given, "shape")


def _is_parameter_group(given: object) -> bool:
    """One of an optimiser's `param_groups`, whose other entries are its settings."""
    if not (isinstance(given, dict) and isinstance(given.get("params"), list)):
        return False
    has_settings = "lr" in given or any(isinstance(value, float | int) for value in given.values())
    return has_settings and all(map(is_tensor, given["params"]))

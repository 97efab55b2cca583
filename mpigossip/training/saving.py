"""The dict that `Binding.state_dict` gives, and the checks of one that is loaded."""

import sys
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np

from mpigossip.methods.base import State
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError
from mpigossip.training.tracks import SavedTrack

FORMAT = 1
METER_TABLES = ("counts", "wire", "seconds")  # those that `Gossip.cost` reads


class SavedBinding(SavedTrack):
    format: int
    rank: int
    ranks: int
    options: dict[str, str]
    arrays: list[str]  # the type and the shape of each
    steps: int  # of the whole Gossip, as are the next two
    iterations: int
    window: list[int]  # the first of the planned iterations, and their stop
    meter: dict[str, list[Any]]


def storable(saved: SavedTrack) -> SavedTrack:
    """With copies, which are tensors if torch is in use: `weights_only` loading refuses numpy's."""
    try:
        return _copied(saved, getattr(sys.modules.get("torch"), "from_numpy", np.asarray))
    except TypeError as error:
        cure = "keep plain numbers in it"
        raise InputError(f"torch cannot hold the method's state ({error}); {cure}") from None


def restored(saved: SavedTrack) -> SavedTrack:
    return _copied(saved, np.asarray)


def _copied(saved: SavedTrack, convert: Callable[[Array], Array]) -> SavedTrack:
    def copies(state: State) -> State:
        return {name: convert(np.asarray(array).copy()) for name, array in state.items()}

    return saved | {"state": copies(saved["state"]), "initial": copies(saved["initial"])}


def find_fault(saved: Any, own: SavedBinding) -> str | None:
    """Why a binding that would save `own` cannot go on from `saved`, and the cure."""
    if isinstance(saved, dict) and isinstance(saved.get("format"), int):
        if saved["format"] > FORMAT:
            return f"has format {saved['format']}, which is newer than {FORMAT}; upgrade mpigossip"
        if _is_whole(saved, own):
            return _difference(saved, own)
    return "is not a binding's state_dict, or is damaged; give what bound.state_dict() returned"


def describe_refusal(answers: list[tuple[str | None, int | None]]) -> str | None:
    """Takes each rank's fault, and the iteration of its state."""
    for rank, (fault, iteration) in enumerate(answers):
        if fault:
            return f"the state that rank {rank} was given {fault}"
        if iteration != answers[0][1]:
            return (
                f"rank 0 was given the state of iteration {answers[0][1]}, and rank {rank} that of "
                f"iteration {iteration}; load states that were saved at the same step"
            )
    return None


def _is_whole(saved: Any, own: Any) -> bool:
    if not all(isinstance(saved.get(key), type(value)) for key, value in own.items()):
        return False
    try:
        first, stop = saved["window"]
        tables = [np.array(saved["meter"][name], float) for name in METER_TABLES]
    except (KeyError, TypeError, ValueError):
        return False
    shapes = [np.shape(own["meter"][name]) for name in METER_TABLES]
    return (
        [table.shape for table in tables] == shapes
        and (first == stop == 0 or 0 <= first <= saved["iterations"] <= stop)
        and all(hasattr(array, "shape") for array in saved["state"].values())
        and saved["state"].keys() >= {*saved["kept"], *saved["initial"]}
    )


def _difference(saved: Any, own: SavedBinding) -> str | None:
    if saved["ranks"] != own["ranks"]:
        return f"was saved on {saved['ranks']} ranks, not {own['ranks']}; launch as many as then"
    if saved["rank"] != own["rank"]:
        return f"was saved by rank {saved['rank']}; have each rank save and load its own"
    for name in ("method", *sorted(saved["options"].keys() | own["options"].keys())):
        then, now = (each["options"].get(name) for each in (saved, own))
        if then != now:
            then, now = (f"{name}={value}" if value else f"no {name}" for value in (then, now))
            return f"was saved with {then}, and this Gossip has {now}; give the same options"
    for then, now in zip_longest(saved["arrays"], own["arrays"], fillvalue="nothing more"):
        if then != now:
            return f"has {then} where the binding has {now}; bind the same shapes and types"
    return None

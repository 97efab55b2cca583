"""Which node holds each sample."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.support.arrays import Array, Floats, Offsets
from mpigossip.support.errors import InputError, option

Split = str | Offsets  # a rule, or each sample's node
_SPLIT_STREAM = 24  # keeps the split apart from what else the seed draws


def checked_split(split: str | ArrayLike, samples: int) -> Split:
    """The user's `split`, as far as it can be checked without knowing the graph."""
    if isinstance(split, str):
        if split not in ("even", "sorted"):
            _concentration(split)
        return split
    owners = np.asarray(split)
    if owners.shape != (samples,) or owners.dtype.kind not in "iuf":
        raise InputError(
            f"{option('split')} holds {owners.dtype} in the shape {owners.shape}; give a node's "
            f"position, as a whole number, for each of the {samples:,} samples"
        )
    is_position = (owners >= 0) & (owners < 2**31) & (owners == np.floor(owners))
    if not is_position.all():
        sample = is_position.argmin()
        raise InputError(
            f"{option('split')} puts sample {sample} on node {owners[sample]}; give positions of "
            "nodes, which count from 0"
        )
    return owners.astype(np.int64)


def _concentration(split: str) -> float:
    """The A of "dirichlet:A"."""
    rule, _, amount = split.partition(":")
    with suppress(ValueError):
        if rule == "dirichlet" and 0 < float(amount) < np.inf:
            return min(float(amount), 1e100)  # numpy's draw overflows near the largest float
    raise InputError(
        f"{option('split', split)} is not a split; give even, sorted, dirichlet:A with A above 0, "
        "or each sample's node"
    )


def owners_of(split: Split, targets: Floats, nodes: int, seed: int) -> Offsets:
    """The position of each sample's node."""
    if not isinstance(split, str):
        if split.max() >= nodes:
            raise InputError(
                f"{option('split')} puts a sample on node {split.max()}, and the graph has "
                f"{nodes:,} nodes; give positions from 0 to {nodes - 1}"
            )
        return split
    random, samples = np.random.default_rng([seed, _SPLIT_STREAM]), len(targets)
    owners = np.empty(samples, np.int64)
    if split.startswith("dirichlet"):
        classes: Array = targets
        if len(np.unique(targets)) > 10:  # then the deciles serve as classes
            classes = np.searchsorted(np.quantile(targets, np.arange(1, 10) / 10), targets)
        for label in np.unique(classes):
            members = random.permutation(np.flatnonzero(classes == label))
            shares = random.dirichlet(np.full(nodes, _concentration(split)))
            owners[members] = np.repeat(np.arange(nodes), random.multinomial(len(members), shares))
        return owners
    order = np.argsort(targets, kind="stable") if split == "sorted" else random.permutation(samples)
    counts = samples // nodes + (np.arange(nodes) < samples % nodes)
    owners[order] = np.repeat(np.arange(nodes), counts)
    return owners

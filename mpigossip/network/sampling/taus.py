"""The values of τ that a sweep or a forecast takes."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import cast

import numpy as np

from mpigossip.network.sampling.samplers import SAMPLERS, choose_tau
from mpigossip.options.user_code import UserCode
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.errors import InputError, option

MOST_TAUS = 10_000
_MOST_BY_DEFAULT = 13
_NUMBER = r"(\d[\d_]{0,24}(?:e\d)?)"
_ITEM = re.compile(rf"{_NUMBER}(?:(?:-|\.\.|:){_NUMBER}(?::{_NUMBER})?)?", re.ASCII)
_SYNTAX = "give whole numbers and rising ranges, as in 1,2,5 or 1-10 or 10-100:10, or `all`"


def has_tau(sampler: str) -> bool:
    """A name that is unknown counts, so that it gets its own refusal later."""
    if isinstance(sampler, UserCode) or sampler.endswith(".npz"):
        return False
    return sampler not in SAMPLERS or SAMPLERS[sampler].takes_tau


def parse_taus(listed: object, graph: Graph, sampler: str) -> list[int]:
    """Takes a number, some numbers or their text. Returns them in rising order, once each."""
    several = isinstance(listed, Iterable) and not isinstance(listed, str)
    text = (
        ",".join(map(str, islice(cast(Iterable[object], listed), MOST_TAUS + 1)))
        if several
        else str(listed)
    )
    if text == "all":
        text = f"1-{largest_tau(graph, sampler)}"
    taus: set[int] = set()
    for item in text.split(","):
        match = _ITEM.fullmatch(item.strip())
        if match is None:
            raise InputError(f"{option('tau')} cannot take {item!r}; {_SYNTAX}")
        parts = match[1], match[2] or match[1], match[3] or "1"
        first, last, step = (int(float(part.replace("_", ""))) for part in parts)
        if last < first or not step:
            raise InputError(f"{option('tau', item)} is an empty range; {_SYNTAX}")
        span = range(first, last + 1, step)
        for end in (span[0], span[-1]):
            choose_tau(graph, sampler, end)
        taus.update(span[: MOST_TAUS + 1])
        if len(taus) > MOST_TAUS:
            raise InputError(
                f"{option('tau')} names more than {MOST_TAUS:,} values; give the range a "
                "step, as in "
                f"{first}-{last}:{last // 100 + 1}"
            )
    return sorted(taus)


def default_taus(graph: Graph, sampler: str) -> list[int]:
    """1, 2, 5, 10, … and the largest. On a big graph, the last four decades of those."""
    largest = largest_tau(graph, sampler)
    ladder = [digit * 10**power for power in range(10) for digit in (1, 2, 5)]
    return [*(tau for tau in ladder if tau < largest), largest][-_MOST_BY_DEFAULT:]


def largest_tau(graph: Graph, sampler: str) -> int:
    """Past this, the sampler has no more edges to give."""
    edges = len(graph.edges)
    limits = {
        "path": graph.size - 1,
        "matching": graph.size // 2,
        "weighted": edges if graph.weights is None else int(np.count_nonzero(graph.weights)),
    }
    return max(1, min(edges, limits.get(sampler, edges)))

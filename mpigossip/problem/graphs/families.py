"""The table of graph families, and the reading of specs such as `grid:4x4`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from mpigossip.problem.graphs import fixed_families as fixed
from mpigossip.problem.graphs import random_families as drawn
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.errors import InputError


@dataclass(frozen=True)
class Family:
    usage: str  # also the grammar: it names the parameters, with the optional ones in brackets
    meaning: str
    build: Callable[..., Graph]  # takes the spec, the parameters, and `seed` if it is random
    random: bool = False


FAMILIES = {
    family.usage.partition(":")[0]: family
    for family in (
        Family("ring:N", "a cycle", fixed.ring),
        Family("path:N", "a line", fixed.path),
        Family("star:N", "a hub and N-1 leaves", fixed.star),
        Family("complete:N", "every pair joined", fixed.complete),
        Family("grid:RxC", "R rows of C nodes", fixed.grid),
        Family("torus:RxC", "a grid that wraps around", fixed.torus),
        Family("hypercube:DIM", "2^DIM nodes", fixed.hypercube),
        Family("exponential:N", "a ring with hops of 1, 2, 4, ...", fixed.exponential),
        Family("barbell:CLIQUE[,BRIDGE]", "two cliques, BRIDGE nodes between", fixed.barbell),
        Family("regular:N,DEGREE", "random, all degrees equal", drawn.regular, True),
        Family("geometric:N[,RADIUS]", "random points in a unit square", drawn.geometric, True),
        Family("erdos-renyi:N[,P]", "each pair with probability P", drawn.erdos_renyi, True),
        Family("small-world:N[,K[,P]]", "a ring of degree K, rewired", drawn.small_world, True),
    )
}


@dataclass(frozen=True)
class _Range:
    wording: str
    convert: Callable[[str], float]
    least: float
    most: float = math.inf


_COUNT = _Range("a whole number, 1 or more", int, 1)
# Parameters that are not listed here are counts.
_RANGES = {
    "BRIDGE": _Range("a whole number, 0 or more", int, 0),
    "DEGREE": _Range("a whole number, 0 or more", int, 0),
    "DIM": _Range("a whole number, 0 or more", int, 0),
    "RADIUS": _Range("a distance, 0 or more", float, 0),
    "P": _Range("a probability from 0 to 1", float, 0, 1),
}
# Far past any graph that fits, and small enough that estimates of memory cannot overflow.
_LARGEST_PARAMETER = 1e30


def generate(spec: str, seed: int) -> Graph:
    """Build the graph that `spec` names. `seed` matters to the random families only."""
    return fixed.built(describe(spec, seed))


def describe(spec: str, seed: int) -> Graph:
    """As `generate`, but the edges of a lattice are left as a stream."""
    name, _, parameters = spec.partition(":")
    if name not in FAMILIES:
        usages = ", ".join(family.usage for family in FAMILIES.values())
        raise InputError(f"{spec}: there is no graph family {name!r}; use one of {usages}")
    family = FAMILIES[name]
    names = re.findall("[A-Z]+", family.usage)
    texts = re.split("[,:xX×]", parameters) if parameters else []
    if not len(names) - family.usage.count("[") <= len(texts) <= len(names):
        raise InputError(f"{spec}: wrong number of parameters; write {family.usage}")
    values = [_parse(spec, family, *given) for given in zip(names, texts, strict=False)]
    return family.build(spec, *values, **({"seed": seed} if family.random else {}))


def _parse(spec: str, family: Family, name: str, text: str) -> float:
    allowed = _RANGES.get(name, _COUNT)
    try:
        value = allowed.convert(text)
    except ValueError:
        value = math.nan
    if not allowed.least <= value <= allowed.most:
        raise InputError(f"{spec}: {name} is {text!r}; in {family.usage} make it {allowed.wording}")
    if value > _LARGEST_PARAMETER:
        raise InputError(f"{spec}: {name} is far too large; use a smaller graph")
    return value

"""The built-in methods by name. A new one is a class with a spec, and one line here."""

from mpigossip.methods.asynchronous import Asynchronous
from mpigossip.methods.base import USERS_SPEC, BuiltIn, Spec
from mpigossip.methods.block import Accelerated, Block, Newton
from mpigossip.methods.choco import Choco
from mpigossip.methods.finite_time import Allreduce, Ceca, OnePeer
from mpigossip.methods.mixing import Chebyshev, Linear, Metropolis
from mpigossip.methods.optimisers import Dgd, Extra, Gd, GradientTracking, Nids
from mpigossip.methods.push_sum import PushSum
from mpigossip.options.checks import one_of
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode

METHODS: dict[str, type[BuiltIn]] = {
    "rbk": Block,
    "rnm": Newton,
    "accelerated": Accelerated,
    "metropolis": Metropolis,
    "linear": Linear,
    "chebyshev": Chebyshev,
    "choco": Choco,
    "push-sum": PushSum,
    "async": Asynchronous,
    "one-peer": OnePeer,
    "ceca": Ceca,
    "allreduce": Allreduce,
    "dgd": Dgd,
    "extra": Extra,
    "nids": Nids,
    "gradient-tracking": GradientTracking,
    "gd": Gd,
}


def built_in(settings: Settings) -> type[BuiltIn] | None:
    """The class that runs these settings. None for a user's own method."""
    if isinstance(settings.method, UserCode):
        return None
    return METHODS[one_of("method", settings.method, METHODS)].variant(settings)


def spec_for(settings: Settings) -> Spec:
    kind = built_in(settings)
    return kind.spec if kind else USERS_SPEC


def names_where(*traits: str) -> list[str]:
    """The methods whose specs have any of these traits."""
    return [name for name, kind in METHODS.items() if any(getattr(kind.spec, t) for t in traits)]

"""What the nodes do in an iteration. A new method is one class, and one line here."""

from mpigossip.methods.asynchronous import Asynchronous
from mpigossip.methods.base import BuiltIn, Own
from mpigossip.methods.block import Accelerated, Block, Momentum, Newton
from mpigossip.methods.finite_time import Allreduce, Ceca, OnePeer
from mpigossip.methods.mixing import Chebyshev, Choco, Linear, Metropolis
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
}


def method_for(settings: Settings) -> type[BuiltIn]:
    if isinstance(settings.method, UserCode):
        return Own
    method = METHODS[one_of("method", settings.method, METHODS)]
    return Momentum if method is Block and settings.momentum else method

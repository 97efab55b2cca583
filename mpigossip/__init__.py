"""Randomized block gossip for average consensus, on real MPI.

The public API is the names in `__all__`, and those of `mpigossip.theory`.
"""

from typing import TYPE_CHECKING

from mpigossip.support import __version__ as __version__
from mpigossip.support import lazy_names

if TYPE_CHECKING:
    from mpigossip.api import compare, predict, resume, run, study, sweep
    from mpigossip.methods.base import Method
    from mpigossip.network.arcs import Arcs
    from mpigossip.network.interface import Network
    from mpigossip.problem.objectives.objective import Objective
    from mpigossip.problem.objectives.regression import LeastSquares, Logistic
    from mpigossip.results.loading import load
    from mpigossip.results.result import Result
    from mpigossip.results.study import Study
    from mpigossip.support.errors import InputError, InputWarning
    from mpigossip.training.gossip import Binding, Gossip

__all__ = [
    "Arcs",
    "Binding",
    "Gossip",
    "InputError",
    "InputWarning",
    "LeastSquares",
    "Logistic",
    "Method",
    "Network",
    "Objective",
    "Result",
    "Study",
    "compare",
    "load",
    "predict",
    "resume",
    "run",
    "study",
    "sweep",
]

# Imported on first use: the command line must set up threads and signals before numpy loads.
_HOMES = {
    "Arcs": "network.arcs",
    "Binding": "training.gossip",
    "Gossip": "training.gossip",
    "InputError": "support.errors",
    "InputWarning": "support.errors",
    "LeastSquares": "problem.objectives.regression",
    "Logistic": "problem.objectives.regression",
    "Method": "methods.base",
    "Network": "network.interface",
    "Objective": "problem.objectives.objective",
    "Result": "results.result",
    "Study": "results.study",
    "compare": "api",
    "load": "results.loading",
    "predict": "api",
    "study": "api",
    "sweep": "api",
    "resume": "api",
    "run": "api",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

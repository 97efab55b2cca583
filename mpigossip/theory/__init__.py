"""The serial theory: Stochastic Dual Ascent on any system, and the rate of block gossip."""

from typing import TYPE_CHECKING

from mpigossip.support import lazy_names

__all__ = [
    "Rate",
    "SdaRate",
    "SdaResult",
    "incidence_system",
    "is_average_consensus",
    "laplacian_system",
    "rate",
    "sda",
    "sda_rate",
]

if TYPE_CHECKING:
    from mpigossip.theory.dual_ascent import SdaResult, sda
    from mpigossip.theory.general_rate import SdaRate, sda_rate
    from mpigossip.theory.rates import Rate, rate
    from mpigossip.theory.systems import incidence_system, is_average_consensus, laplacian_system

# Imported on first use, so that a run which needs only one of them does not pay for scipy.
_HOMES = {
    "Rate": "rates",
    "SdaRate": "general_rate",
    "SdaResult": "dual_ascent",
    "incidence_system": "systems",
    "is_average_consensus": "systems",
    "laplacian_system": "systems",
    "rate": "rates",
    "sda": "dual_ascent",
    "sda_rate": "general_rate",
}
__getattr__ = lazy_names(__name__, _HOMES)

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
    from mpigossip.theory.dual_ascent import SdaRate, SdaResult, sda, sda_rate
    from mpigossip.theory.rates import Rate, rate
    from mpigossip.theory.systems import incidence_system, is_average_consensus, laplacian_system

# Imported on first use, so that a run which needs none of them does not pay for scipy.
__getattr__ = lazy_names(
    __name__,
    dict.fromkeys(["SdaRate", "SdaResult", "sda", "sda_rate"], "dual_ascent")
    | dict.fromkeys(["Rate", "rate"], "rates")
    | dict.fromkeys(["incidence_system", "is_average_consensus", "laplacian_system"], "systems"),
)

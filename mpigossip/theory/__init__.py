"""The serial theory: Stochastic Dual Ascent on any system, and the rate of block gossip."""

from mpigossip.theory.dual_ascent import (
    SdaRate,
    SdaResult,
    incidence_system,
    is_average_consensus,
    laplacian_system,
    sda,
    sda_rate,
)
from mpigossip.theory.rates import Rate, rate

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

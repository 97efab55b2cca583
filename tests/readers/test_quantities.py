"""The one parser of times, sizes and rates."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from mpigossip import InputError
from mpigossip.support.quantities import option_quantity


@pytest.mark.parametrize(
    ("measure", "value", "expected"),
    [
        *[("size", size, 1e6) for size in ("1MB", "8Mbit", "8 Mb", "1000 kB", "1e6 bytes", 10**6)],
        ("size", "80B", 80),
        ("size", "2 MiB", 2**21),
        *[("rate", rate, 1e6) for rate in ("8mbit", "8 Mbps", "1MBps", "8MBPS", "1 MB/s", 1e6)],
        ("rate", "8e6 bits_per_second", 1e6),
        *[("time", time, 0.005) for time in ("5ms", "5000 µs", "5e3μs", "5e-3 s", "0,005", 0.005)],
        ("time", timedelta(milliseconds=5), 0.005),
        ("time", np.timedelta64(5, "ms"), 0.005),
        ("time", pd.Timedelta("5ms"), 0.005),
        ("time", "2 min", 120),
        ("time", 0, 0),
    ],
)
def test_an_option_is_read_with_its_unit(measure, value, expected):
    assert option_quantity("payload", value, measure) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        *[("size", size) for size in ("100", "1mb", "1 MB/s", "5ms", 0, -1, np.inf, True, [1])],
        *[("rate", rate) for rate in ("100", "1 mb/s", "5ms", timedelta(1), 0, np.nan)],
        *[("time", time) for time in ("1mbit", "5km", "-1ms", "slow", "1e308 h", np.nan)],
    ],
)
def test_another_measure_or_an_unclear_unit_is_refused(measure, value):
    with pytest.raises(InputError, match=f"payload.* cannot be used; give a .*{measure}"):
        option_quantity("payload", value, measure)

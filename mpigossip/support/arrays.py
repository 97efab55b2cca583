"""Names for the types that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Offsets = NDArray[np.int64]
Summary = dict[str, Any]  # a JSON object, or a part of one; the manual has its keys
Matrix = Any  # a float64 ndarray or csr_array; scipy ships no types

"""The types of arrays. They stand apart from `compiled.py`, so that naming one does not load numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Records = NDArray[Any]

MAX_HALF = 65504.0  # the largest 16-bit float

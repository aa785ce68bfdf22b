"""Names for the array types in signatures, and the guards against dividing by zero."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Real: TypeAlias = NDArray[np.floating[Any]]
Complex: TypeAlias = NDArray[Any]  # NumPy's stubs take a real times a complex array for real.
RealOrComplex: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[np.integer[Any]]
Bits: TypeAlias = NDArray[np.uint8]
Samples: TypeAlias = NDArray[np.float32]

# They keep a silent channel's ratios and logarithms finite. Single precision rounds both to 0, so
# an array that may have it needs ``np.float64(TINY)``.
TINY = 1e-300
ROOT_OF_TINY = 1e-150  # For a divisor that is squared, or whose quotient is multiplied on.

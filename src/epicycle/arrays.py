"""Names for the array types that the layers share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sampler: TypeAlias = Callable[[Array], Array]
"""Takes times of any shape, and gives several functions' values along a new last axis."""

EPS = float(np.finfo(float).eps)

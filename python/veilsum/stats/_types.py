"""The types that the modules of a study share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]
#: One value of a categorical column, in the form that all sites give it.
Label = str | int | float | bool

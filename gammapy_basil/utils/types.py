"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: One number or an array of them, as the argument was.
Values: TypeAlias = Array | float
Seed: TypeAlias = int | str | np.random.Generator | np.random.RandomState | None

"""The type aliases that need no PennyLane, and so may be used below it."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None
Wire: TypeAlias = Hashable

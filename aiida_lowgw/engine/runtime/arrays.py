"""The array type of the engine's signatures."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]

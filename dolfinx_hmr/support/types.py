"""Type aliases shared by the package."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]

Order = tuple[int, int]
"""How often a function is differentiated in x and in y."""

VALUE: Order = (0, 0)
DX: Order = (1, 0)
DY: Order = (0, 1)
DXX: Order = (2, 0)
DXY: Order = (1, 1)
DYY: Order = (0, 2)

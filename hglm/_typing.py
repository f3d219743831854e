"""Array aliases for annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The dtype is named for the reader only: NumPy's stubs lose it in most arithmetic.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any] | Any

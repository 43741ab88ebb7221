"""Names for the array types in annotations, two guards against dividing by 0, and JSON as an array."""

import json
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the element type in most arithmetic, so these document it rather than enforce it.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools: TypeAlias = Any  # the stubs take any(axis=...) for a possible scalar

NONE: Ints = np.empty(0, np.int64)
"""No columns."""


def positive(values: Any) -> Any:
    """Raised to a tiny floor, so that dividing by a size of 0 gives 0 or a huge number, and never NaN."""
    return np.maximum(values, 1e-300)


def divisor(values: Any) -> Any:
    """Infinite where they are not positive, so that dividing by those gives 0."""
    return np.where(values > 0, values, np.inf)


def json_array(value: Any) -> NDArray[np.uint8]:
    """For a store, which holds only arrays. `json.loads(array.tobytes())` is the inverse."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)

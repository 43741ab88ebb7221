"""Content hashes that are the same in every process, whatever an array's memory layout."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(value: Any) -> str:
    """SHA-256 of an array, of a value that JSON can hold, or of an object's `content()`, which may be named arrays."""
    if hasattr(value, "content"):
        content = value.content()
        return digest({name: digest(part) for name, part in content.items()} if isinstance(content, dict) else content)
    if not isinstance(value, np.ndarray):
        return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    hasher = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
    # Column order, in which the sample is laid out, needs no copy.
    hasher.update(np.ravel(value, order="F").view(np.uint8).data)
    return hasher.hexdigest()

"""The bytes of a store entry: an Arrow stream of one row, then a SHA-256 of the key and the stream."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from typing import IO, Any, TypeVar, get_origin

import numpy as np
import pyarrow as pa

FORMAT = 1
_CHECKSUM_BYTES = 32

Arrays = Mapping[str, np.ndarray]
Record = TypeVar("Record")


def write(file: IO[bytes], key: str, arrays: Arrays) -> None:
    """One binary column for each array, with its type and shape in the schema's metadata."""
    layout = {name: [array.dtype.str, array.shape, _order(array)] for name, array in arrays.items()}
    batch = pa.record_batch(
        [_as_binary(np.ravel(array, order=_order(array))) for array in arrays.values()],
        names=list(arrays),
        metadata={"hdiv": json.dumps({"format": FORMAT, "arrays": layout})},
    )
    sink = _Hashing(file, key)
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    file.write(sink.hasher.digest())


class _Hashing:
    """Hashes what passes through, so that a large entry is never copied."""

    closed = False

    def __init__(self, file: IO[bytes], key: str) -> None:
        self.file = file
        self.hasher = hashlib.sha256(key.encode())

    def write(self, data: bytes) -> None:
        self.hasher.update(data)
        self.file.write(memoryview(data).cast("B"))


def is_intact(key: str, entry: bytes) -> bool:
    hasher = hashlib.sha256(key.encode())
    hasher.update(memoryview(entry)[:-_CHECKSUM_BYTES])
    return entry[-_CHECKSUM_BYTES:] == hasher.digest()


def decode(key: str, entry: bytes) -> dict[str, np.ndarray] | None:
    """The arrays, or None if the entry is damaged or belongs to another key."""
    if not is_intact(key, entry):
        return None
    batch = pa.ipc.open_stream(pa.py_buffer(entry)).read_next_batch()
    layout = json.loads(batch.schema.metadata[b"hdiv"])["arrays"]
    return {
        name: np.frombuffer(batch[name][0].as_buffer(), dtype).reshape(shape, order=order).copy(order="K")
        for name, (dtype, shape, order) in layout.items()
    }


def flatten(record: Any) -> dict[str, np.ndarray]:
    """A record's fields as arrays. A dict's items become "field.item"."""
    arrays: dict[str, np.ndarray] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, dict):
            arrays |= {f"{field.name}.{name}": np.asarray(item) for name, item in value.items()}
        else:
            arrays[field.name] = np.asarray(value)
    return arrays


def restore(record: type[Record], arrays: Arrays) -> Record:
    """The inverse of `flatten`."""
    values: dict[str, Any] = {}
    for field in fields(record):  # type: ignore[arg-type]
        if get_origin(field.type) is dict:
            prefix = f"{field.name}."
            values[field.name] = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        else:
            array = arrays[field.name]
            values[field.name] = array.item() if array.ndim == 0 else array
    return record(**values)


def _order(array: np.ndarray) -> Any:
    # BLAS rounds differently by layout, so a record must come back laid out as it was computed.
    return "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"


def _as_binary(flat: np.ndarray) -> pa.Array:
    offsets = pa.py_buffer(np.array([0, flat.nbytes], np.int64))
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(flat.view(np.uint8))])

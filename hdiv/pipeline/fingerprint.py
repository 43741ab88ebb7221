"""A key for an object of the user's, such as a regressor, that changes whenever what the object does may change."""

import hashlib
import io
import pickle
import re
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_BOOKKEEPING = re.compile(r"__(dict|weakref|slotnames|annotations|abstractmethods)__|_abc_impl|set_\w+_request")
"""What Python and scikit-learn add to a class."""


def fingerprint(value: Any) -> str:
    """Covers its state, and the code of each class and function in it. What cannot be described is never reused."""
    written = io.BytesIO()
    try:
        _Describer(written).dump(value)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return uuid.uuid4().hex
    return hashlib.sha256(written.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes an object out to be hashed. Nothing ever reads this back."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # or the bytes would depend on which equal values are one object
        self._seen: set[Any] = set()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return [value.__name__, *_origin(value.__name__)]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if not isinstance(value, type | FunctionType):
            return None
        name = [value.__module__, value.__qualname__]
        if value in self._seen:
            return name
        self._seen.add(value)
        bases = list(getattr(value, "__bases__", ()))
        # A script's or a notebook's code, and what a function defines, can change while no file does.
        if value.__module__ == "__main__" or "<" in value.__qualname__:
            return [*name, *bases, _body(value)]
        return [*name, *bases, *_origin(value.__module__ or "")]


def _origin(module: str) -> list[str]:
    """Its package's version, and a hash of its file."""
    source = b""
    with suppress(KeyError, AttributeError, TypeError, OSError):
        source = Path(sys.modules[module].__file__).read_bytes()  # type: ignore[arg-type]
    version = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
    return [str(version), hashlib.sha256(source).hexdigest()]


def _body(definition: type | FunctionType) -> list[Any]:
    """A class's own members, or a function's code with all that it reads from outside."""
    if isinstance(definition, type):
        members = ((name, each) for name, each in vars(definition).items() if not _BOOKKEEPING.fullmatch(name))
        return [(name, getattr(each, "fget", getattr(each, "__func__", each))) for name, each in members]
    captured = [cell.cell_contents for cell in definition.__closure__ or ()]
    read = {name: definition.__globals__.get(name) for name in _names(definition.__code__)}
    return [definition.__code__, definition.__defaults__, definition.__kwdefaults__, captured, read]


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]

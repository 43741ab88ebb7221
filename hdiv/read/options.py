"""The `read` setting: answers to what a file leaves ambiguous."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from hdiv.errors import InputError, suggest
from hdiv.spec import whole_number


@dataclass(frozen=True)
class ReadOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    """The row that holds the names, counted from 1."""
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    """Further cell values that mean missing."""
    categorical: tuple[str, ...] = ()
    """Columns to make dummies of, whatever they hold."""

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "ReadOptions":
        known, values = [field.name for field in fields(cls)], dict[str, Any]()
        for key, value in (given or {}).items():
            if key not in known:
                raise InputError(f"Unknown read option {key!r}.{suggest(str(key), known)}")
            if key in ("missing", "categorical"):
                values[key] = tuple(map(str, value if isinstance(value, list | tuple) else [value]))
            elif key == "header":
                values[key] = whole_number("read.header", int(value) if str(value).isdigit() else value, 1)
            else:
                values[key] = "\t" if key == "delimiter" and value in ("tab", "\\t") else str(value)
        return cls(**values)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"read.decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"read.delimiter must be one character, such as ';', not {self.delimiter!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"read.encoding {self.encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None


def setting(key: str, value: str) -> str:
    """How to give an option, for a message."""
    return f"read={{{key!r}: {value!r}}} (--read {key}={value!r})"

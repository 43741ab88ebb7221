"""The `read` setting: answers to what a file leaves ambiguous. Light enough for the command line to import."""

import codecs
import math
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from hdiv.errors import InputError, suggest

LIST_OPTIONS = ("missing", "not_missing", "categorical")
"""The options that take several values."""

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    """The row that holds the names, counted from 1."""
    sheet: str | None = None
    """The sheet of a workbook, or the data frame of an R workspace."""
    missing: tuple[str, ...] = ()
    """Further cell values that mean missing."""
    not_missing: tuple[str, ...] = ()
    """Usual codes for a missing value, such as NA, that are real labels here."""
    categorical: tuple[str, ...] = ()
    """Columns to make dummies of, whatever they hold."""
    comment: str | None = None
    """Whether lines that start with # are comments ("#") or data ("none")."""
    row_names: str | None = None
    """Whether rows with one cell more than the header begin with a name ("yes") or end with a spare cell ("no")."""

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "ReadOptions":
        known = [field.name for field in fields(cls)]
        values: dict[str, Any] = {}
        for key, value in (given or {}).items():
            if key not in known:
                raise InputError(f"Unknown read option {key!r}.{suggest(str(key), known)}")
            value = _plain(key, value)
            if value is None:
                continue
            if key in LIST_OPTIONS:
                values[key] = tuple(map(str, value if isinstance(value, list) else [value]))
            elif key == "header":
                values[key] = _row_number(value)
            elif key == "delimiter":
                values[key] = _DELIMITER_NAMES.get(value, str(value))
            elif key == "row_names" and isinstance(value, bool):
                values[key] = "yes" if value else "no"
            else:
                values[key] = str(value)
        return cls(**values)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"read.decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"read.delimiter must be one character, such as ';', not {self.delimiter!r}.")
        if self.comment not in (None, "#", "none"):
            raise InputError(f"read.comment must be '#' or 'none', not {self.comment!r}.")
        if self.row_names not in (None, "yes", "no"):
            raise InputError(f"read.row_names must be 'yes' or 'no', not {self.row_names!r}.")
        if both := sorted(set(self.missing) & set(self.not_missing)):
            raise InputError(f"{both[0]!r} is in both read.missing and read.not_missing. Remove it from one.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise InputError(f"read.encoding {self.encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None


def plain_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked, as values that JSON can hold. Values that are plain already stay as they are.

    >>> plain_options({"missing": {-99, -98}, "decimal": ","})
    {'missing': [-98, -99], 'decimal': ','}
    """
    ReadOptions.of(given)
    return {str(key): _plain(key, value) for key, value in given.items()}


def setting(key: str, value: str) -> str:
    """How to give an option, for a message."""
    return f"read={{{key!r}: {value!r}}} (--read {key}={value!r})"


def _plain(key: str, value: Any) -> Any:
    if getattr(value, "ndim", None) == 0:  # numpy's scalars, and its arrays of no dimension
        value = value[()]
    if not _is_collection(value):
        return _plain_scalar(value)
    if key not in LIST_OPTIONS:
        raise InputError(f"read.{key} takes one value, not {value!r:.60}.")
    items = sorted(value, key=str) if isinstance(value, Set) else list(value)
    if isinstance(value, Mapping) or any(map(_is_collection, items)):
        raise InputError(f"read.{key} takes a value or a list of values, for all columns, not {value!r:.60}.")
    return [_plain_scalar(item) for item in items]


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _plain_scalar(value: Any) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    return str(value)


def _row_number(value: Any) -> int:
    if not re.fullmatch("0*[1-9][0-9]{0,8}", str(value)):
        raise InputError(f"read.header must be a whole number of at least 1, not {value!r}.")
    return int(value)

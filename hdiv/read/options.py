"""The `read` setting: answers to what a file leaves ambiguous. Light enough for the command line to import."""

import codecs
import math
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal

from annotated_types import Ge, Predicate

from hdiv.errors import InputError
from hdiv.validation import Declared, Rule, check_keys, one_or_many

LIST_OPTIONS = ("missing", "not_missing", "categorical")
"""The options that take several values."""

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def _is_encoding(name: str) -> bool:
    try:
        "".encode(codecs.lookup(name or "utf-8").name)
    except (LookupError, ValueError):
        return False
    return True


# A flag gives every value as text, and a study file or a program may give a number where text is meant.
_AsText = Annotated[str, Rule(prepare=str)]
_AsTexts = Annotated[tuple[str, ...], Rule(prepare=lambda value: tuple(map(str, one_or_many(value))))]
_RowNumber = Annotated[
    int, Ge(1), Rule(prepare=lambda value: int(value) if re.fullmatch("[0-9]{1,9}", str(value)) else value)
]
_Delimiter = Annotated[
    str,
    Predicate(lambda text: len(text.encode()) == 1 and text not in '"\r\n'),
    Rule("{name} must be one character, such as ';', not {value!r}.", lambda v: _DELIMITER_NAMES.get(v, str(v))),
]
_Decimal = Annotated[Literal[".", ","], Rule("{name} must be '.' or ',', not {value!r}.")]
_Encoding = Annotated[str, Predicate(_is_encoding), Rule("{name} {value!r} is unknown. Try 'utf-8' or 'cp1252'.", str)]
_Comment = Annotated[Literal["#", "none"], Rule("{name} must be '#' or 'none', not {value!r}.")]
_YesOrNo = Annotated[
    Literal["yes", "no"],
    Rule("{name} must be 'yes' or 'no', not {value!r}.", lambda v: ("yes" if v else "no") if type(v) is bool else v),
]


@dataclass(frozen=True)
class ReadOptions(Declared):
    _PREFIX = "read."

    delimiter: _Delimiter | None = None
    decimal: _Decimal | None = None
    encoding: _Encoding | None = None
    header: _RowNumber | None = None
    """The row that holds the names, counted from 1."""
    sheet: _AsText | None = None
    """The sheet of a workbook, or the data frame of an R workspace."""
    missing: _AsTexts = ()
    """Further cell values that mean missing."""
    not_missing: _AsTexts = ()
    """Usual codes for a missing value, such as NA, that are real labels here."""
    categorical: _AsTexts = ()
    """Columns to make dummies of, whatever they hold."""
    comment: _Comment | None = None
    """Whether lines that start with # are comments ("#") or data ("none")."""
    row_names: _YesOrNo | None = None
    """Whether rows with one cell more than the header begin with a name ("yes") or end with a spare cell ("no")."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if both := sorted(set(self.missing) & set(self.not_missing)):
            raise InputError(f"{both[0]!r} is in both read.missing and read.not_missing. Remove it from one.")


def read_options(given: Mapping[str, Any] | None) -> ReadOptions:
    return ReadOptions.of(**plain_options(given or {}))


def plain_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options as values that JSON can hold. Values that are plain already stay as they are.

    >>> plain_options({"missing": {-99, -98}, "decimal": ","})
    {'missing': [-98, -99], 'decimal': ','}
    """
    check_keys("read option", given, ReadOptions.names())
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

"""Which cells are missing. NA is a gap among numbers, but among labels it may be Namibia."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdiv.arrays import Floats
from hdiv.read.numbers import MISSING, TRUTH, is_number
from hdiv.read.options import setting
from hdiv.read.table import Table

USUAL_CODES = frozenset(MISSING)
_SHORT_CODE = re.compile("[A-Z]{2,5}")
_WHOLE_NUMBER_WITH_ZEROS = re.compile(r"(-?[0-9]+)[.,]0+")


def without_declared(cells: Sequence[Any], table: Table) -> list[Any]:
    """The cells, with None for those that are empty or in `read.missing`."""
    declared = {"", *(" ".join(code.split()) for code in table.options.missing)}
    return [None if str(cell) in declared else cell for cell in cells]


def numbers_without_declared(values: Floats, table: Table) -> Floats:
    """The codes take the column's own type: -99.9 in single precision is another number than in double."""
    codes = [code.replace(",", ".") if table.options.decimal == "," else code for code in table.options.missing]
    numbers = [number for code in codes if (number := as_float(code)) is not None]
    if not numbers:
        return values
    with np.errstate(over="ignore"):
        return np.where(np.isin(values, np.array(numbers, values.dtype)), np.nan, values)


def missing_labels(labels: set[str], name: str, table: Table, is_declared: bool) -> set[str]:
    """The labels that mean missing. Those of a pandas category or an R factor were declared, so NA there is real."""
    declared = set(map(_whole, table.options.missing))
    gaps = {label for label in labels if _whole(label) in declared} if declared else set()
    return gaps if is_declared else gaps | _usual_codes(labels - gaps, name, table)


def _usual_codes(labels: set[str], name: str, table: Table) -> set[str]:
    codes = (labels & USUAL_CODES) - set(table.options.not_missing)
    if not codes:
        return set()
    others = labels - USUAL_CODES
    if others and all(is_number(label) or label.lower() in TRUTH for label in others):
        return codes
    fitting = {"NA"} & codes if others and all(map(_SHORT_CODE.fullmatch, others)) else set()
    if table.kind == "workbook":
        return codes - fitting
    if table.kind == "text":
        if fitting:
            table.warn(
                "ambiguous_label",
                f"'NA' in {name!r} was taken as missing, though it looks like the other labels, such as "
                f"{min(others)!r}. If it is real, pass {setting('not_missing', 'NA')}, and if not, name it in "
                "read.missing.",
            )
        return codes
    if doubtful := codes - fitting:
        table.warn(
            "ambiguous_label",
            f"{min(doubtful)!r} in {name!r} was kept as a label, since this source has its own mark for a missing "
            f"value. If it means missing, pass {setting('missing', min(doubtful))}, and if not, name it in "
            "read.not_missing.",
        )
    return set()


def as_float(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return None if number != number else number


def _whole(text: str) -> str:
    """-99.0 as -99."""
    match = _WHOLE_NUMBER_WITH_ZEROS.fullmatch(text)
    return match[1] if match else text

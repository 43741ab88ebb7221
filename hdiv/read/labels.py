"""Labels: finding one, naming levels, crossing two columns, and pointing out likely slips."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdiv.errors import InputError, Notice, listing, suggest

EXACT_INTEGERS = 2**53
"""From here on, floats cannot tell neighbouring whole numbers apart."""

_TRUTH = {"true": "1", "false": "0"}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)(?:Z|[-+]\d\d:?\d\d)?")
_MONTH = re.compile(r"\d{4}-\d\d")
_WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_LIKE_A_NUMBER = re.compile(r"(?i)[-+−]?[\d.,][\d.,'’\s]*(?:e[-+−]?\d+)?|true|false")
_EMPTY_DECIMALS = re.compile(r"^(-?\d+)[.,]0{1,2}$")


class Levels:
    """Finds the level that a constant in a formula means."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels
        self._by_text = {label: [level] for level, label in enumerate(labels)}

    def find(self, constant: Any) -> list[int]:
        """A text means the label as written or the same date, and a number means every label of that value."""
        if not isinstance(constant, str):
            return self.find_number(str(constant))
        text = constant if constant in self._by_text else unicodedata.normalize("NFC", " ".join(constant.split()))
        if text in self._by_text:
            return self._by_text[text]
        dates = as_dates([text])
        return self._by_date.get(dates[0], []) if dates else []

    def find_number(self, text: str) -> list[int]:
        return self._by_number.get(as_numbers([text])[0], [])

    def never_occurs(self, constant: Any, column: str, lead: str = "") -> InputError:
        offer = suggest(str(constant), self.labels[:10_000]).strip() or f"Its labels are {listing(self.labels)}."
        message = f"{lead}{constant!r} never occurs in {column}. {offer}"
        if _number(str(constant)) is None and self.labels and None not in map(_number, self.labels):
            message += " The column holds numbers, so for a value label, write its code."
        return InputError(message, cells=[offer])

    @cached_property
    def _by_number(self) -> dict[Any, list[int]]:
        return _places(as_numbers(self.labels))

    @cached_property
    def _by_date(self) -> dict[Any, list[int]]:
        return _places(as_dates(first_days(self.labels)))


def as_numbers(labels: Sequence[str]) -> list[Decimal | None]:
    """Each label's exact value, or None where it has none."""
    return [_number(_TRUTH.get(label.lower(), label)) for label in labels]


def as_dates(labels: Sequence[str]) -> list[Any]:
    """The labels as dates and times on their own clock, or nothing unless all are written like 2020-12-31 09:30."""
    matches = [_DATE.fullmatch(label.replace("/", "-")) for label in labels]
    try:
        return np.array([match[1] for match in matches if match], "datetime64[us]").tolist() if all(matches) else []
    except ValueError:
        return []


def first_days(labels: Sequence[str]) -> list[str]:
    """Months such as 2020-01, and pandas' weeks, as the dates that they begin on. Other labels stay."""
    return [f"{label}-01" if _MONTH.fullmatch(label) else _WEEK.sub(r"\1", label) for label in labels]


def number_label(number: float) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")


def named_by_value(labels: pd.Categorical, read_numbers: Callable[[], Any]) -> pd.Categorical:
    """The levels of `C(x)`. Numbers are named and ordered by value, unless that would merge labels or lose digits.

    So 01, 1,5 and TRUE give the levels 1, 1.5 and 1, while 3.1 and 3.10 stay as they are written. `read_numbers`
    gives the column as numbers, if it can be read so.
    """
    texts = labels.categories.tolist()
    if not all(map(_LIKE_A_NUMBER.fullmatch, texts)) or _are_plain_numbers(texts):
        return labels
    numbers = read_numbers()
    if not isinstance(numbers, np.ndarray):
        return labels
    by_level = np.full(len(texts) + 1, np.nan)
    by_level[labels.codes] = numbers
    by_level[-1] = np.nan
    codes, values = pd.factorize(by_level, sort=True)
    spellings = {_spelling(text) for text, code in zip(texts, codes, strict=False) if code >= 0}
    if len(spellings) > len(values) or (np.abs(values) >= EXACT_INTEGERS).any():
        return labels
    return pd.Categorical.from_codes(codes[labels.codes], [number_label(value) for value in values])


def on_rows(labels: pd.Categorical, rows: Any) -> pd.Categorical:
    """Some rows of a column, with only the levels that they have."""
    codes = labels.codes[rows]
    occurs = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels.categories) + 1)[1:] > 0
    renumbered = np.append(np.cumsum(occurs) - 1, -1)
    return pd.Categorical.from_codes(renumbered[codes], labels.categories[occurs], labels.ordered, validate=False)


def crossed(columns: Sequence[pd.Categorical]) -> Any:
    """A code for each combination of labels, and -1 where one is missing."""
    codes = columns[0].codes
    for column in columns[1:]:
        pairs = codes.astype(np.int64) * len(column.categories) + column.codes
        codes = np.where((codes < 0) | (column.codes < 0), -1, pd.factorize(pairs)[0])
    return codes


def similar_labels(columns: Mapping[str, pd.Categorical]) -> Iterator[Notice]:
    """A warning for each column with labels that differ only in letter case, or as 3 and 3.0 do."""
    for name, column in columns.items():
        texts = column.categories.tolist()
        spellings = list(map(_spelling, texts))
        if len(set(spellings)) == len(texts):
            continue
        groups = [levels for levels in _places(spellings).values() if len(levels) > 1]
        counts = np.bincount(column.codes[column.codes >= 0], minlength=len(texts))
        first = " and ".join(f"{texts[level]!r} in {_rows(int(counts[level]))}" for level in groups[0])
        others = f" There are {len(groups) - 1:,} more such sets." if len(groups) > 1 else ""
        yield Notice(
            "similar_labels",
            f"{name!r} has {first}, which count as different labels.{others} If they are the same, spell them alike.",
        )


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _spelling(label: str) -> str:
    return _EMPTY_DECIMALS.sub(r"\1", label.casefold()) if label.endswith("0") else label.casefold()


def _are_plain_numbers(labels: Sequence[str]) -> bool:
    try:
        values = [float(label) for label in labels]
    except ValueError:
        return False
    return values == sorted(values) and list(map(number_label, values)) == labels


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return None if number.is_nan() or "_" in text else number


def _places(keys: Sequence[Any]) -> dict[Any, list[int]]:
    places = defaultdict(list)
    for place, key in enumerate(keys):
        if key is not None:
            places[key].append(place)
    return dict(places)

"""Dates that a file stores as counts from an origin. They are worked out only for the columns that are used."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError
from hdiv.read.options import setting

DAY = 86_400
_FIRST, _LAST = np.array(["0001-01-02", "9999-12-31T23:59:59"], "datetime64[s]").astype(float)


@dataclass(frozen=True)
class Instants:
    origin: str
    seconds: float
    """In one count."""
    zone: str | None = None
    is_time_of_day: bool = False
    is_number: bool = False
    """Whether the count itself is the column's value, and the date only its label."""

    def of(self, counts: Floats, name: str) -> pd.Series:
        seconds = counts * self.seconds + np.datetime64(self.origin, "s").astype(float)
        if (is_no_date := (seconds < _FIRST) | (seconds > _LAST)).any():
            count = f"{counts[is_no_date][0]:.17g}"
            raise InputError(
                f"The dates {name!r} have {count} in data row {is_no_date.argmax() + 1}, which is outside the years 1 "
                f"to 9999. Correct it, or if it marks a missing value, pass {setting('missing', count)}.",
                cells=[count],
            )
        moments = pd.Series(np.round(seconds * 1e6).astype("datetime64[us]"))
        if self.zone:
            return moments.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        return moments.dt.time if self.is_time_of_day else moments


@dataclass(frozen=True)
class Periods:
    """Stata's weeks, months, quarters and half-years since 1960."""

    per_year: int
    style: str
    is_number: bool = True

    def of(self, counts: Floats, name: str) -> pd.Series:
        def label(count: float) -> str:
            years, period = divmod(int(count // 1), self.per_year)
            return self.style.format(1960 + years, period + 1)

        return pd.Series(counts).map(label, na_action="ignore")


Calendar = Instants | Periods

# What each program's display formats begin with. The first that matches counts.
STATA: dict[str, Calendar] = {
    "%-?tc": Instants("1960", 1e-3),
    "%-?t?d": Instants("1960", DAY, is_number=True),
    "%-?tw": Periods(52, "{}W{:02}"),
    "%-?tm": Periods(12, "{}-{:02}"),
    "%-?tq": Periods(4, "{}Q{}"),
    "%-?th": Periods(2, "{}H{}"),
}
SAS: dict[str, Calendar] = {
    "DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[NTZ]": Instants("1960", 1),
    "DATE|DDMMYY|MMDDYY|MMYY|MONYY|YYM|YYQ|JULIAN|WEEKDAT|WORDDAT|(E|B|IS)8601DA": Instants("1960", DAY),
    "TIME|HHMM|TOD|(E|B|IS)8601TM": Instants("1960", 1, is_time_of_day=True),
}
SPSS: dict[str, Calendar] = {
    "[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": Instants("1582-10-14", 1),
    "D?TIME": Instants("1960", 1, is_time_of_day=True),
}


def calendars_of(formats: list[str | None], known: dict[str, Calendar]) -> dict[int, Calendar]:
    """By position, for the columns whose display format is that of a date."""
    found: dict[int, Calendar] = {}
    for start, calendar in known.items():
        found = {j: calendar for j, shown in enumerate(formats) if re.match(start, shown or "")} | found
    return found

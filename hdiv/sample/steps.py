"""Times as counts of steps from the first. Gaps stay gaps, and the way that times are written changes no count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdiv.arrays import Floats, Ints
from hdiv.read.labels import EXACT_INTEGERS
from hdiv.read.times import Datetimes

_MOST_STEPS_IN_A_GAP = 10
"""A lattice on which the median gap is longer says how finely times were recorded, and not how they follow."""
_OFF_THE_LATTICE = 0.2
"""In steps. Months that are written as 2001.08 and 2001.17 can be off by 0.12."""
_LEAST_DAYS_WITHOUT_WEEKENDS = 14
_YEARS = (1500, 2200)
"""Between these, the first four digits of a number may be a year."""
_CODES = ((1, 100, 12), (1, 10, 4), (100, 100, 12), (10, 10, 4))
"""For 200103, 20011, 2001.03 and 2001.1: what makes it whole, what a year then adds, and the periods in a year."""

Units = dict[str, float]
"""The names of lengths of time, from the longest, in counts of a scale."""

_MONTHS: Units = {"year": 12, "quarter": 3, "month": 1}
_MICROSECONDS: Units = {"day": 86_400e6, "hour": 3_600e6, "minute": 60e6, "second": 1e6}


class Steps(NamedTuple):
    counts: Floats
    step: str
    """In words, or "" for a plain 1."""


def steps_of(times: Floats | Datetimes) -> Steps:
    if not isinstance(times, Datetimes):
        times = _decoded(times)
    if isinstance(times, Datetimes):
        return _steps(*_best_scale(times))
    return _steps(times, {})


def _steps(values: Floats | Ints, units: Units) -> Steps:
    """Those of the lattice that the values lie on, or else of their median gap."""
    distinct, place_of_row = np.unique(values, return_inverse=True)
    elapsed = distinct - distinct[0]
    if len(distinct) == 1:
        return Steps(np.zeros(len(values)), "")
    is_whole = elapsed.dtype.kind == "i" or (elapsed[-1] < EXACT_INTEGERS and (elapsed % 1 == 0).all())
    counts = elapsed / np.gcd.reduce(elapsed.astype(np.int64)) if is_whole else _rounded_lattice(distinct)
    if counts is not None and np.median(np.diff(counts)) <= _MOST_STEPS_IN_A_GAP:
        return Steps(counts[place_of_row], _in_words(elapsed[-1] / counts[-1], units))
    step = float(np.median(np.diff(elapsed)))
    return Steps((elapsed / step)[place_of_row], f"{_in_words(step, units) or 1}, the median gap")


def _rounded_lattice(distinct: Floats) -> Floats | None:
    """Whole counts of the shortest gap, if the values are those but for rounding."""
    gaps, elapsed = np.diff(distinct), distinct - distinct[0]
    # 0.1 + 0.2 and 0.3 are one time.
    real = gaps[gaps >= min(8 * np.spacing(np.abs(distinct).max()), gaps.max())]
    counts = np.r_[0, np.cumsum(np.round(gaps / real[real < 1.5 * real.min()].mean()))]
    return counts if np.abs(elapsed / elapsed[-1] * counts[-1] - counts).max() <= _OFF_THE_LATTICE else None


def _decoded(numbers: Floats) -> Floats | Datetimes:
    """Numbers that are plainly dates, such as 200103 and 20010304, as those dates."""
    first, last = float(numbers.min()), float(numbers.max())
    if _YEARS[0] <= first / 10_000 and last / 10_000 < _YEARS[1] and (numbers % 1 == 0).all():
        distinct, place_of_row = np.unique(numbers.astype(np.int64), return_inverse=True)
        days = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
        return numbers if days.hasnans else Datetimes.of(days[place_of_row])
    for factor, a_year, periods in _CODES:
        if _YEARS[0] <= first * factor / a_year and last * factor / a_year < _YEARS[1]:
            years, period = np.divmod(np.round(numbers * factor), a_year)
            is_exact = np.allclose(years * a_year + period, numbers * factor, rtol=1e-7, atol=0)
            if is_exact and period.min() >= 1 and period.max() <= periods:
                months = 12 * (years - 1970) + (period - 1) * 12 // periods
                return Datetimes.of(pd.Index(months.astype(np.int64).astype("datetime64[M]").astype("datetime64[s]")))
    return numbers


def _best_scale(moments: Datetimes) -> tuple[Ints, Units]:
    """Of the scales that keep the moments apart, that on which most gaps are one step. The coarser wins a tie."""
    _, firsts, place_of_row = np.unique(moments.universal, return_index=True, return_inverse=True)
    scales = list(_scales(moments.local[firsts], moments.universal[firsts]))

    def single_steps(counts: Ints) -> int:
        gaps = np.diff(counts)
        return int((gaps == np.gcd.reduce(gaps)).sum()) if (gaps > 0).all() else -1

    counts, units = max(scales, key=lambda scale: single_steps(scale[0]))
    return counts[place_of_row], units


def _scales(local: np.ndarray, universal: np.ndarray) -> Iterator[tuple[Ints, Units]]:
    """Ways to count moments that are in order."""
    days = local.astype("datetime64[D]")
    yield local.astype("datetime64[M]").astype(np.int64), _MONTHS
    yield (days - np.datetime64("1970-01-05")).astype(np.int64) // 7, {"week": 1}  # from a Monday
    yield days.astype(np.int64), {"day": 1}
    if np.ptp(days).astype(int) >= _LEAST_DAYS_WITHOUT_WEEKENDS and np.is_busday(days).all():
        yield np.busday_count(days[0], days), {"business day": 1}
    yield universal.astype(np.int64), _MICROSECONDS
    yield local.astype(np.int64), _MICROSECONDS


def _in_words(step: float, units: Units) -> str:
    """Such as "a month", "5 months", "2.37 hours" or "10"."""
    if not units:
        return "" if step == 1 else _number(step)
    shorter = [unit for unit, length in units.items() if length <= step] or [list(units)[-1]]
    unit = next((unit for unit in shorter if step % units[unit] == 0 and step < 100 * units[unit]), shorter[0])
    if step == units[unit]:
        return f"an {unit}" if unit == "hour" else f"a {unit}"
    return f"{_number(step / units[unit])} {unit}s"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < EXACT_INTEGERS else f"{value:.3g}"

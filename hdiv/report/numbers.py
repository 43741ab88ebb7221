"""Numbers as text, in whatever units the data came."""

import math
from collections.abc import Callable, Sequence


class Number(str):
    """A number, an interval, a union of intervals or a bound on a p-value, and then any stars.

    A table sets it as mathematics. Any other cell is text, whatever it looks like.
    """


def formatter(std_error: float, digits: int | None = None) -> Callable[[float], str]:
    """Writes a coefficient, its error and its bounds alike, with at least two digits of the error."""
    if digits is not None:
        return lambda value: f"{value:.{digits}f}"
    if not 0 < std_error < math.inf:
        return short
    magnitude = math.floor(math.log10(std_error))
    if -5 <= magnitude <= 6:
        decimals = 1 if magnitude >= 2 else max(4, 1 - magnitude)
        return lambda value: f"{value:.{decimals}f}"

    def scientific(value: float) -> str:
        lead = math.floor(math.log10(abs(value))) - magnitude if 0 < abs(value) < math.inf else 0
        return f"{value:.{min(max(lead, 0) + 2, 15)}e}"

    return scientific


def short(value: float, decimals: int | None = None) -> Number:
    """By default three significant digits, and no exponent for a number in the thousands."""
    if decimals is not None:
        return Number(f"{value:.{decimals}f}")
    return Number(f"{value:.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}")


def text(label: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    return p_value(value) if label == "p-value" else short(value)


def p_value(value: float) -> Number:
    return Number("<0.0001" if value < 1e-4 else f"{value:.4f}")


def whole(count: int) -> Number:
    return Number(f"{count:,}")


def interval(lower: float, upper: float, write: Callable[[float], str]) -> Number:
    return Number(f"[{write(lower)}, {write(upper)}]")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def pieces(intervals: Sequence[tuple[float, float]], digits: int | None = None) -> str:
    """A confidence set, which may be empty, unbounded or in pieces."""
    ends = sorted(end for interval in intervals for end in interval if math.isfinite(end))
    # An interval is about four standard errors long. One far end must not round away the digits of a near one.
    scale = (ends[-1] - ends[0]) / 4 if ends else 0
    nearest = min(map(abs, ends), default=0)
    write = formatter(min(scale, max(nearest, scale / 1e4)) if scale >= 100 else scale, digits)
    written = [
        (f"[{write(lower)}" if math.isfinite(lower) else "(-inf")
        + (f", {write(upper)}]" if math.isfinite(upper) else ", inf)")
        for lower, upper in intervals
    ]
    return Number(" and ".join(written)) if written else "empty"


def union(intervals: Sequence[tuple[float, float]]) -> str:
    """As `pieces`, with what it means if the set is empty or the whole line."""
    if not intervals:
        return "empty: the data reject every value, so some instrument may be invalid"
    is_whole_line = list(intervals) == [(-math.inf, math.inf)]
    return pieces(intervals) + (": the data reject no value" if is_whole_line else "")

"""Numbers as text, in whatever units the data came."""

import math
from collections.abc import Callable, Sequence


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


def short(value: float) -> str:
    """Three significant digits, and no exponent for a number in the thousands."""
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def union(pieces: Sequence[tuple[float, float]]) -> str:
    """A confidence set, which may be empty, unbounded or in pieces."""
    if not pieces:
        return "empty: the data reject every value, so some instrument may be invalid"
    ends = sorted(end for piece in pieces for end in piece if math.isfinite(end))
    if not ends:
        return "(-inf, inf): the data reject no value"
    write = formatter((ends[-1] - ends[0]) / 4)
    return " and ".join(
        (f"[{write(lower)}" if math.isfinite(lower) else "(-inf")
        + (f", {write(upper)}]" if math.isfinite(upper) else ", inf)")
        for lower, upper in pieces
    )

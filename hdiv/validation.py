"""Checks of single arguments, which every layer may use."""

from numbers import Integral, Real
from typing import Any

from hdiv.errors import InputError


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    """A confidence level strictly between 0 and 1."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95 for 95%, not {level!r}.")
    return float(level)

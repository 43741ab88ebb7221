"""Linear equations in named coefficients, read from text. Nothing is evaluated as code."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from hdiv.inference.expressions import Tokens

_TERMS_SHOWN = 8


@dataclass(frozen=True)
class Equation:
    """The claim Σ weight · coefficient + offset = value. Only text without "=" has an offset."""

    weights: dict[str, float]
    value: float = 0.0
    offset: float = 0.0

    @property
    def left_side(self) -> str:
        terms = [
            (weight, name if abs(weight) == 1 else f"{abs(weight):g}*{name}") for name, weight in self.weights.items()
        ]
        terms += [(self.offset, f"{abs(self.offset):g}")] if self.offset else []
        text = " ".join(f"{'-' if sign < 0 else '+'} {term}" for sign, term in terms[:_TERMS_SHOWN])
        rest = f" ... ({len(terms)} terms)" if len(terms) > _TERMS_SHOWN else ""
        return re.sub(r"^\+ |(?<=^-) ", "", text) + rest

    def __str__(self) -> str:
        return f"{self.left_side or 0} = {self.value:g}"


_Sum = dict[str | None, float]
"""Weights by name, and the constant under None."""


def parse(text: str, names: Iterable[str]) -> list[Equation]:
    """The equations in text such as "a = b = 0, 2*c - (d + e)/2 = 1"."""
    tokens = Tokens(text, names, example="d1 - 2*d2 = 0")
    found = []
    while not tokens.take("end"):
        if tokens.take(","):
            continue
        sides = [_sum(tokens, 0)]
        while tokens.take("="):
            sides.append(_sum(tokens, 0))
        if tokens.next.kind not in ("end", ","):
            raise tokens.error(f"expected an operator before {tokens.next.text!r}")
        for total in [_add(left, right, -1) for left, right in pairwise(sides)] or sides:
            if not all(map(math.isfinite, total.values())):
                raise tokens.error("a number is too large")
            constant = total.get(None, 0.0)
            weights = {name: weight for name, weight in total.items() if name is not None and weight}
            has_equals = len(sides) > 1
            found.append(Equation(weights, 0 - constant) if has_equals else Equation(weights, 0, constant))
    return found


def _sum(tokens: Tokens, depth: int) -> _Sum:
    total = _product(tokens, depth)
    while tokens.next.kind in ("+", "-"):
        total = _add(total, _product(tokens, depth), 1)
    return total


def _product(tokens: Tokens, depth: int) -> _Sum:
    total = _factor(tokens, depth)
    while operator := tokens.take("*", "/", "^"):
        other = _factor(tokens, depth)
        if operator.kind == "*" and set(total) == {None}:
            total, other = other, total
        if operator.kind == "^" or set(other) != {None}:
            raise tokens.error("it is not linear in the coefficients, so it needs nlcom")
        if operator.kind == "/" and other[None] == 0:
            raise tokens.error("it divides by zero")
        total = _add({}, total, other[None] if operator.kind == "*" else 1 / other[None])
    return total


def _factor(tokens: Tokens, depth: int) -> _Sum:
    sign = tokens.take_signs()
    if number := tokens.take("number"):
        name = tokens.take("name")
        return {name.text if name else None: sign * float(number.text)}
    if name := tokens.take("name"):
        return {name.text: sign}
    tokens.open_bracket(depth)
    inner = _sum(tokens, depth + 1)
    tokens.close_bracket()
    return _add({}, inner, sign)


def _add(total: _Sum, other: _Sum, factor: float) -> _Sum:
    return total | {name: total.get(name, 0.0) + factor * weight for name, weight in other.items()}

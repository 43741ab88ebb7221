"""Linear equations in named coefficients, read from text. Nothing is evaluated as code."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from hdiv.errors import InputError, suggest

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOLS = {symbol: symbol for symbol in "+-*/()=,"} | {"−": "-", ";": ",", "\n": ","}
_WORD = re.compile(r"[^\s+\-−*/()=,;]+")
_DEEPEST_NESTING = 50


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
        text = " ".join(f"{'-' if sign < 0 else '+'} {term}" for sign, term in terms[:8])
        return re.sub(r"^\+ |(?<=^-) ", "", text) + (f" ... ({len(terms)} terms)" if len(terms) > 8 else "")

    def __str__(self) -> str:
        return f"{self.left_side or 0} = {self.value:g}"


def parse(text: str, names: Iterable[str]) -> list[Equation]:
    """The equations in text such as "a = b = 0, 2*c - (d + e)/2 = 1".

    The longest known name wins, so a name may hold spaces and symbols. One that reads as a number goes
    in backticks.
    """
    return _Parser(text, names).equations()


class _Token(NamedTuple):
    kind: str
    text: str


_Sum = dict[str | None, float]
"""Weights by name, and the constant under None."""


class _Parser:
    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text = text
        # An accent can be stored as one character or as two.
        self.names = {unicodedata.normalize("NFC", name): name for name in sorted(names, key=len)[::-1]}
        self.tokens = [_Token("end", "the end"), *reversed(list(self._tokens()))]

    def equations(self) -> list[Equation]:
        found = []
        while not self._take("end"):
            if self._take(","):
                continue
            sides = [self._sum(0)]
            while self._take("="):
                sides.append(self._sum(0))
            if self.tokens[-1].kind not in ("end", ","):
                raise self._error(f"expected an operator before {self.tokens[-1].text!r}")
            for total in [_add(a, b, -1) for a, b in pairwise(sides)] or sides:
                if not all(map(math.isfinite, total.values())):
                    raise self._error("a number is too large")
                constant = total.get(None, 0.0)
                weights = {name: weight for name, weight in total.items() if name is not None and weight}
                has_equals = len(sides) > 1
                found.append(Equation(weights, 0 - constant) if has_equals else Equation(weights, 0, constant))
        return found

    def _sum(self, depth: int) -> _Sum:
        total = self._product(depth)
        while self.tokens[-1].kind in ("+", "-"):
            total = _add(total, self._product(depth), 1)
        return total

    def _product(self, depth: int) -> _Sum:
        total = self._factor(depth)
        while operator := self._take("*") or self._take("/"):
            other = self._factor(depth)
            if operator.kind == "*" and set(total) == {None}:
                total, other = other, total
            if set(other) != {None}:
                raise self._error("it is not linear in the coefficients")
            if operator.kind == "/" and other[None] == 0:
                raise self._error("it divides by zero")
            total = _add({}, total, other[None] if operator.kind == "*" else 1 / other[None])
        return total

    def _factor(self, depth: int) -> _Sum:
        sign = 1.0
        while token := self._take("+") or self._take("-"):
            sign *= -1 if token.kind == "-" else 1
        if token := self._take("number"):
            name = self._take("name")
            return {name.text if name else None: sign * float(token.text)}
        if token := self._take("name"):
            return {token.text: sign}
        if not self._take("("):
            raise self._error(f"expected a name or a number before {self.tokens[-1].text!r}")
        if depth == _DEEPEST_NESTING:
            raise self._error("its brackets are nested too deeply")
        inner = self._sum(depth + 1)
        if not self._take(")"):
            raise self._error("a bracket is not closed")
        return _add({}, inner, sign)

    def _take(self, kind: str) -> _Token | None:
        return self.tokens.pop() if self.tokens[-1].kind == kind else None

    def _tokens(self) -> Iterator[_Token]:
        rest = unicodedata.normalize("NFC", self.text).strip()
        while rest:
            token, length = self._first_token(rest)
            yield token
            rest = rest[length:].lstrip(" \t\r\xa0")

    def _first_token(self, rest: str) -> tuple[_Token, int]:
        if quoted := re.match(r"`([^`]*)`", rest):
            return _Token("name", self._known(quoted[1])), quoted.end()
        number = _NUMBER.match(rest)
        for name in self.names:
            if name and rest.startswith(name) and _ends_word(rest, len(name)) and not _NUMBER.fullmatch(name):
                return _Token("name", self.names[name]), len(name)
        if number and _ends_word(rest, number.end()):
            return _Token("number", number[0]), number.end()
        if rest[0] in _SYMBOLS:
            return _Token(_SYMBOLS[rest[0]], rest[0]), 2 if rest.startswith("==") else 1
        word = _WORD.match(rest)
        raise self._unknown(word[0] if word else rest[0])

    def _known(self, name: str) -> str:
        if name not in self.names:
            raise self._unknown(name)
        return self.names[name]

    def _unknown(self, name: str) -> InputError:
        return InputError(f"No coefficient is named {name!r}, in {self.text!r:.200}.{suggest(name, self.names)}")

    def _error(self, reason: str) -> InputError:
        return InputError(f"Cannot read {self.text!r:.200}: {reason}. Write it like 'd1 - 2*d2 = 0'.")


def _ends_word(text: str, position: int) -> bool:
    return not _WORD.match(text, position)


def _add(total: _Sum, other: _Sum, factor: float) -> _Sum:
    return total | {name: total.get(name, 0.0) + factor * weight for name, weight in other.items()}

"""Functions of named coefficients, read from text and differentiated exactly. Nothing is evaluated as code."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats
from hdiv.infer.tokens import DEEPEST_NESTING, Tokens

_FUNCTIONS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
}
"""Each function, and its derivative."""


@dataclass(frozen=True)
class Dual:
    """A function's value at several points, as a column, and its gradient at each, as a row."""

    value: Floats
    gradient: Floats


@dataclass(frozen=True)
class Evaluation(Dual):
    poles: list[Dual]
    """The divisors, and the other parts at whose zero the function is not smooth."""


class Expression:
    """Text such as "a / (1 - b) = 1": the claim g(β) = `value`. Without "=", the value is 0.

    It takes + - * / and ^ (or **), brackets, and exp, log, sqrt and abs.
    """

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self._tokens = Tokens(text, names, example="d1 / (1 - d2)", functions=_FUNCTIONS)
        self.names = list(dict.fromkeys(token.text for token in self._tokens.all if token.kind == "name"))
        self._steps: list[tuple[str, str]] = []
        self._sum(0)
        self.value = 0.0
        self.title = " ".join(text.split())
        if self._tokens.take("="):
            self._right_side()
        if self._tokens.next.kind == ",":
            raise self._tokens.error("nlcom takes one function at a time")
        if not self._tokens.take("end"):
            raise self._tokens.error(f"expected an operator before {self._tokens.next.text!r}")
        if not self.names:
            raise self._tokens.error("it names no coefficient")

    def at(self, points: Floats) -> Evaluation:
        """g and its gradient at each row of `points`, whose columns are `names`. NaN where g is not defined."""
        return _evaluate(self._steps, dict(zip(self.names, points.T, strict=True)))

    def _right_side(self) -> None:
        """A number becomes `value`, and anything else is subtracted from the left side."""
        start = len(self._steps)
        self._sum(0)
        left, _, right = (part.strip(" =") for part in self.title.rpartition("="))
        if any(kind == "name" for kind, _ in self._steps[start:]):
            self._steps.append(("-", ""))
            self.title = f"{left} - ({right})"
            return
        self.value = _evaluate(self._steps[start:], {}).value.item()
        if not np.isfinite(self.value):
            raise self._tokens.error("its right side is not a finite number")
        self.title = left
        del self._steps[start:]

    # Each of these reads one level of the grammar, and adds its steps in postfix order.

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while operator := self._tokens.take("+", "-"):
            self._product(depth)
            self._steps.append((operator.kind, ""))

    def _product(self, depth: int) -> None:
        self._power(depth)
        while operator := self._tokens.take("*", "/"):
            self._power(depth)
            self._steps.append((operator.kind, ""))

    def _power(self, depth: int) -> None:
        """As in mathematics, -a^b is -(a^b), and a^b^c is a^(b^c)."""
        sign = self._tokens.take_signs()
        self._atom(depth)
        if self._tokens.take("^"):
            if depth >= DEEPEST_NESTING:
                raise self._tokens.error("its powers are nested too deeply")
            self._power(depth + 1)
            self._steps.append(("^", ""))
        if sign < 0:
            self._steps += [("number", "-1"), ("*", "")]

    def _atom(self, depth: int) -> None:
        if token := self._tokens.take("number", "name"):
            self._steps.append(token)
            return
        function = self._tokens.take("function")
        if function and self._tokens.next.kind != "(":
            raise self._tokens.error(f"{function.text} needs brackets round its argument")
        self._tokens.open_bracket(depth)
        self._sum(depth + 1)
        self._tokens.close_bracket()
        if function:
            self._steps.append(function)


def _evaluate(steps: list[tuple[str, str]], points: dict[str, Floats]) -> Evaluation:
    """Run postfix steps, carrying each gradient forward by the chain rule."""
    unit_rows = dict(zip(points, np.eye(len(points)), strict=True))
    stack: list[Dual] = []
    poles: list[Dual] = []
    with np.errstate(all="ignore"):
        for kind, text in steps:
            if kind == "number":
                stack.append(Dual(np.array([[float(text)]]), np.zeros(len(points))))
            elif kind == "name":
                stack.append(Dual(points[text][:, None], unit_rows[text]))
            elif kind == "function":
                inner = stack.pop()
                function, derivative = _FUNCTIONS[text]
                stack.append(Dual(function(inner.value), _chain(derivative(inner.value), inner)))
                poles += [inner] if function is not np.exp else []
            else:
                right = stack.pop()
                left = stack.pop()
                stack.append(_combined(kind, left, right))
                poles += [right] if kind == "/" else []
                # Near 0 a power is either not smooth or flat, and the delta method fails both ways.
                poles += [left] if kind == "^" and np.any(right.value != 1) else []
    (whole,) = stack
    return Evaluation(whole.value, whole.gradient, [pole for pole in poles if pole.gradient.any()])


def _combined(operator: str, left: Dual, right: Dual) -> Dual:
    a = left.value
    b = right.value
    if operator == "+":
        return Dual(a + b, left.gradient + right.gradient)
    if operator == "-":
        return Dual(a - b, left.gradient - right.gradient)
    if operator == "*":
        return Dual(a * b, _chain(b, left) + _chain(a, right))
    if operator == "/":
        return Dual(a / b, _chain(1 / b, left) - _chain(a / b**2, right))
    return Dual(a**b, _chain(b * a ** (b - 1), left) + _chain(a**b * np.log(a), right))


def _chain(slope: Floats, inner: Dual) -> Floats:
    """slope × gradient. A constant adds nothing even where the slope is undefined, as log(-2) is in (-2)^2."""
    return np.where(inner.gradient == 0, 0.0, slope * inner.gradient)

"""Text that names coefficients, as `lincom`, `wald_test` and `nlcom` take it. Nothing is evaluated as code.

It is cut into tokens, put in postfix order, and differentiated exactly. It is linear if its gradient is constant.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.interactions import factors, reordered

DEEPEST_NESTING = 50
_TERMS_SHOWN = 8

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOLS = {"**": "^", "==": "=", "−": "-", ";": ",", "\n": ","} | {symbol: symbol for symbol in "+-*/^()=,"}
_WORD = re.compile(r"[^\s+\-−*/^()=,;]+")
_CALL = re.compile(r"[^\W\d][\w.]*\(")
_FUNCTIONS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
}
"""Each function, and its derivative."""


class Token(NamedTuple):
    kind: str
    """"number", "name", "function", "end", or a symbol in its usual spelling."""
    text: str = ""


Steps: TypeAlias = list[Token]
"""An expression in postfix order."""


class Tokens:
    """The tokens of a text, taken from the left.

    The longest known name wins, so a name may hold spaces and symbols. One that reads as a number goes in backticks.
    """

    def __init__(self, text: str, names: Iterable[str], example: str) -> None:
        self._text = text
        self._example = example
        # An accent can be stored as one character or as two.
        self._names = {unicodedata.normalize("NFC", name): name for name in names}
        self._lengths = sorted({len(name) for name in self._names if name}, reverse=True)
        self._all = [*self._cut(), Token("end", "the end")]
        self._position = 0

    @property
    def next(self) -> Token:
        return self._all[self._position]

    def take(self, *kinds: str) -> Token | None:
        """The next token, if it is of one of these kinds."""
        token = self.next
        if token.kind not in kinds:
            return None
        self._position += token.kind != "end"
        return token

    def error(self, reason: str) -> InputError:
        return InputError(f"Cannot read {self._text!r:.200}: {reason}. Write it like {self._example!r}.")

    def _cut(self) -> Iterator[Token]:
        rest = _with_calls_respelt(unicodedata.normalize("NFC", self._text), self._names).strip()
        while rest:
            token, length = self._first(rest)
            yield token
            rest = rest[length:].lstrip(" \t\r\xa0")

    def _first(self, rest: str) -> tuple[Token, int]:
        """The first token of `rest`, and its length."""
        if quoted := re.match(r"`([^`]*)`", rest):
            if (name := reordered(quoted[1], self._names)) not in self._names:
                raise self._unknown(name)
            return Token("name", self._names[name]), quoted.end()
        for start in (rest[:length] for length in self._lengths if _ends_word(rest, length)):
            if (name := reordered(start, self._names)) in self._names and not _NUMBER.fullmatch(name):
                return Token("name", self._names[name]), len(name)
        if (number := _NUMBER.match(rest)) and _ends_word(rest, number.end()):
            return Token("number", number[0]), number.end()
        for symbol, kind in _SYMBOLS.items():
            if rest.startswith(symbol):
                return Token(kind, symbol), len(symbol)
        word = match[0] if (match := _WORD.match(rest)) else rest[0]
        if word in _FUNCTIONS:
            return Token("function", word), len(word)
        raise self._unknown(_call_at(rest, 0) or word)

    def _unknown(self, name: str) -> InputError:
        hint = suggest(name, self._names)
        if _CALL.match(name):
            hint += f" The functions are {', '.join(_FUNCTIONS)}."
        return InputError(f"No coefficient is named {name!r:.200}, in {self._text!r:.200}.{hint}")


def respelt(name: str, names: Collection[str]) -> str:
    """A coefficient's name as `names` has it, however its calls are spaced and its factors ordered."""
    return name if name in names else reordered(_with_calls_respelt(name, names), names)


def _with_calls_respelt(text: str, names: Collection[str]) -> str:
    """`text` with each term spelt as in `names`. A formula's `I(x**2)` gives a coefficient named `I(x ** 2)`."""
    if "(" not in text and "{" not in text:
        return text
    calls = {_call_at(name, match.start()) for name in names for match in _CALL.finditer(name)}
    spellings = {_tidied(call): call for call in sorted(calls) if call}
    pieces = []
    done = 0
    for match in _CALL.finditer(text):
        call = _call_at(text, match.start()) if match.start() >= done else ""
        if call and (spelling := call if call in calls else spellings.get(_tidied(call))):
            pieces += [text[done : match.start()], spelling]
            done = match.start() + len(call)
    text = "".join(pieces) + text[done:]
    # A formula's {x**2} is named without its braces.
    bare = {factor for name in names for factor in (name, *factors(name))}
    return re.sub(r"\{([^{}]+)\}", lambda term: name if (name := _tidied(term[1])) in bare else term[0], text)


def _call_at(text: str, start: int) -> str:
    """The call, such as `log(x + 1)`, that begins at `start`, or "" if none does."""
    depth = 0
    for end in range(start, len(text)) if _CALL.match(text, start) else ():
        depth += (text[end] == "(") - (text[end] == ")")
        if depth > DEEPEST_NESTING:
            break
        if text[end] == ")" and depth == 0:
            return text[start : end + 1]
    return ""


def _tidied(term: str) -> str:
    """One spelling for all the ways to space and quote a term. It is parsed, and never run."""
    term = re.sub(r"\b(np|numpy)\.", "", term)  # a formula's np.log(x) is named log(x)
    try:
        return ast.unparse(ast.parse(term.strip(), mode="eval"))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return "".join(term.split())


def _ends_word(text: str, position: int) -> bool:
    return not _WORD.match(text, position)


class _Grammar:
    """Each method takes the tokens of one level of precedence, and returns their steps.

    With `implies_times`, "2 d" is 2 * d. That is for linear text, where no power can make it unclear.
    """

    def __init__(self, tokens: Tokens, implies_times: bool) -> None:
        self._tokens = tokens
        self._implies_times = implies_times

    def sum(self, depth: int = 0) -> Steps:
        steps = self._product(depth)
        while operator := self._tokens.take("+", "-"):
            steps += [*self._product(depth), operator]
        return steps

    def _product(self, depth: int) -> Steps:
        steps = self._power(depth)
        while operator := self._tokens.take("*", "/"):
            steps += [*self._power(depth), operator]
        return steps

    def _power(self, depth: int) -> Steps:
        """As in mathematics, -a^b is -(a^b), and a^b^c is a^(b^c)."""
        is_negative = False
        while sign := self._tokens.take("+", "-"):
            is_negative ^= sign.kind == "-"
        steps = self._atom(depth)
        if operator := self._tokens.take("^"):
            if depth >= DEEPEST_NESTING:
                raise self._tokens.error("its powers are nested too deeply")
            steps += [*self._power(depth + 1), operator]
        return [*steps, Token("number", "-1"), Token("*")] if is_negative else steps

    def _atom(self, depth: int) -> Steps:
        tokens = self._tokens
        if number := tokens.take("number"):
            name = tokens.take("name") if self._implies_times else None
            return [number, name, Token("*")] if name else [number]
        if name := tokens.take("name"):
            return [name]
        function = tokens.take("function")
        if not tokens.take("("):
            if function:
                raise tokens.error(f"{function.text} needs brackets round its argument")
            raise tokens.error(f"expected a name or a number before {tokens.next.text!r}")
        if depth >= DEEPEST_NESTING:
            raise tokens.error("its brackets are nested too deeply")
        steps = self.sum(depth + 1)
        if not tokens.take(")"):
            raise tokens.error("a bracket is not closed")
        return [*steps, function] if function else steps


def _names_in(steps: Steps) -> list[str]:
    return list(dict.fromkeys(step.text for step in steps if step.kind == "name"))


@dataclass(frozen=True)
class Dual:
    """A function's value at several points, as a column, and its gradient at each, as a row."""

    value: Floats
    gradient: Floats


@dataclass(frozen=True)
class Evaluation(Dual):
    poles: list[Dual]
    """The divisors, and the other parts at whose zero the function is not smooth."""


def _evaluate(steps: Steps, points: dict[str, Floats]) -> Evaluation:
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


class Expression:
    """Text such as "a / (1 - b) = 1": the claim g(β) = `value`. Without "=", the value is 0.

    It takes + - * / and ^ (or **), brackets, and exp, log, sqrt and abs.
    """

    def __init__(self, text: str, names: Iterable[str]) -> None:
        tokens = Tokens(text, names, example="d1 / (1 - d2)")
        grammar = _Grammar(tokens, implies_times=False)
        self._steps = grammar.sum()
        self.value = 0.0
        self.title = " ".join(text.split())
        if tokens.take("="):
            self._equate(grammar.sum())
        if not np.isfinite(self.value):
            raise tokens.error("its right side is not a finite number")
        if tokens.next.kind == ",":
            raise tokens.error("nlcom takes one function at a time")
        if not tokens.take("end"):
            raise tokens.error(f"expected an operator before {tokens.next.text!r}")
        self.names = _names_in(self._steps)
        if not self.names:
            raise tokens.error("it names no coefficient")

    def at(self, points: Floats) -> Evaluation:
        """g and its gradient at each row of `points`, whose columns are `names`. NaN where g is not defined."""
        return _evaluate(self._steps, dict(zip(self.names, points.T, strict=True)))

    def _equate(self, right_side: Steps) -> None:
        """A number becomes `value`, and anything else is subtracted from the left side."""
        left, _, right = (part.strip(" =") for part in self.title.rpartition("="))
        if _names_in(right_side):
            self._steps += [*right_side, Token("-")]
            self.title = f"{left} - ({right})"
        else:
            self.value = _evaluate(right_side, {}).value.item()
            self.title = left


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


def parse(text: str, names: Iterable[str]) -> list[Equation]:
    """The linear equations in text such as "a = b = 0, 2*c - (d + e)/2 = 1"."""
    tokens = Tokens(text, names, example="d1 - 2*d2 = 0")
    grammar = _Grammar(tokens, implies_times=True)
    found = []
    while not tokens.take("end"):
        if tokens.take(","):
            continue
        sides = [grammar.sum()]
        while tokens.take("="):
            sides.append(grammar.sum())
        if tokens.next.kind not in ("end", ","):
            raise tokens.error(f"expected an operator before {tokens.next.text!r}")
        if len(sides) == 1:
            weights, constant = _linear(sides[0], tokens)
            found.append(Equation(weights, offset=constant))
        for left, right in pairwise(sides):
            weights, constant = _linear([*left, *right, Token("-")], tokens)
            found.append(Equation(weights, value=0 - constant))  # -constant could print as -0
    return found


def _linear(steps: Steps, tokens: Tokens) -> tuple[dict[str, float], float]:
    """The weights, which are the gradient, and the value at 0."""
    names = _names_in(steps)
    # With NaN for each coefficient, a gradient that depends on any of them is NaN too.
    gradient = _evaluate(steps, dict.fromkeys(names, np.full(1, np.nan))).gradient.ravel()
    if np.isnan(gradient).any():
        raise tokens.error("it is not linear in the coefficients, so it needs nlcom")
    constant = _evaluate(steps, dict.fromkeys(names, np.zeros(1))).value.item()
    if not np.isfinite([*gradient, constant]).all():
        raise tokens.error("it divides by zero, or a number is too large")
    return {name: weight for name, weight in zip(names, gradient.tolist(), strict=True) if weight}, constant

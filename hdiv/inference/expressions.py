"""Text that names coefficients, read and differentiated exactly. Nothing is evaluated as code."""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.interactions import factors, reordered

DEEPEST_NESTING = 50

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
    text: str


class Tokens:
    """The tokens of a text, taken from the left.

    The longest known name wins, so a name may hold spaces and symbols. One that reads as a number goes in backticks.
    """

    def __init__(self, text: str, names: Iterable[str], example: str, functions: Collection[str] = ()) -> None:
        self._text = text
        self._example = example
        self._functions = functions
        # An accent can be stored as one character or as two.
        self._names = {unicodedata.normalize("NFC", name): name for name in names}
        self._lengths = sorted({len(name) for name in self._names if name}, reverse=True)
        self.all = [*self._cut(), Token("end", "the end")]
        self._position = 0

    @property
    def next(self) -> Token:
        return self.all[self._position]

    def take(self, *kinds: str) -> Token | None:
        """The next token, if it is of one of these kinds."""
        token = self.next
        if token.kind not in kinds:
            return None
        self._position += token.kind != "end"
        return token

    def take_signs(self) -> float:
        """The product of any leading plus and minus signs."""
        sign = 1.0
        while token := self.take("+", "-"):
            sign *= -1 if token.kind == "-" else 1
        return sign

    def open_bracket(self, depth: int) -> None:
        if not self.take("("):
            raise self.error(f"expected a name or a number before {self.next.text!r}")
        if depth >= DEEPEST_NESTING:
            raise self.error("its brackets are nested too deeply")

    def close_bracket(self) -> None:
        if not self.take(")"):
            raise self.error("a bracket is not closed")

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
        if word in self._functions:
            return Token("function", word), len(word)
        raise self._unknown(_call_at(rest, 0) or word)

    def _unknown(self, name: str) -> InputError:
        hint = suggest(name, self._names)
        if self._functions and _CALL.match(name):
            hint += f" The functions are {', '.join(self._functions)}."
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

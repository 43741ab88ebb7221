"""Text that names coefficients, cut into numbers, names and symbols. Nothing is evaluated as code."""

import ast
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from hdiv.errors import InputError, suggest
from hdiv.interactions import factors, reordered

DEEPEST_NESTING = 50

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOLS = {"**": "^", "==": "=", "−": "-", ";": ",", "\n": ","} | {symbol: symbol for symbol in "+-*/^()=,"}
_WORD = re.compile(r"[^\s+\-−*/^()=,;]+")
_CALL = re.compile(r"[^\W\d][\w.]*\(")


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

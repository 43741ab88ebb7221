"""From a formula's text to the terms of each role. formulaic parses it, and the operators are applied here.

They mean what they do in formulaic, and give terms in the same order. But they count their work, and refuse
what formulaic would pass over in silence, such as x**2, which is x itself. Both need the terms on each side of each
operator, which formulaic's `get_terms` does not show.
"""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from hdiv.formula.evaluation import STRING

MAX_TERMS = 50_000
_MAX_PRODUCTS = 1_000_000
"""Products of two terms, which may repeat a term many times over."""

Factors: TypeAlias = tuple[str, ...]
Terms: TypeAlias = dict[frozenset[str], Factors]
"""Each term's factors as they were first written. The intercept has the one factor "1"."""

INTERCEPT = frozenset({"1"})
_MAX_PARENTHESES = 100
_OUTSIDE = re.compile(rf"{STRING}|[(){{}}]")
_BLOCK = re.compile(r"\[([^\[\]~]*)~([^\[\]~]*)\]")


class Unusable(Exception):
    """Says why a formula is refused, as the end of a sentence."""


class TermList:
    """Expands the parts of one formula."""

    def __init__(self) -> None:
        self.kinds: dict[str, str] = {}
        """For each factor, formulaic's kind of token: "name", "python" or "value"."""
        self.repeated: dict[str, None] = {}
        """Factors that met themselves in a product of sums, where their square does not appear."""
        self.divisions: list[tuple[list[Factors], list[Factors]]] = []
        """The terms on each side of a/b, which may have been meant as a ratio."""
        self._products = 0

    def right_side(self, text: str) -> list[Factors]:
        """The terms besides the intercept."""
        terms = self._expand(self._parse(f"1 + {text.strip() or 1}"))
        if terms.pop(INTERCEPT, None) is None:
            raise Unusable("hdiv always fits an intercept, so remove the 0 or -1")
        return list(terms.values())

    def outcome(self, text: str) -> list[Factors]:
        tree = self._parse(text)
        is_product = isinstance(tree, ASTNode) and tree.operator.symbol == ":"
        if isinstance(tree, ASTNode) and not is_product:
            raise Unusable(f"the outcome must be one column. For arithmetic, write I({text.strip()})")
        return list(self._expand(tree).values())

    def _parse(self, text: str) -> Any:
        try:
            return DefaultFormulaParser(include_intercept=False).get_ast(text)
        except (FormulaicError, SyntaxError, ValueError) as error:
            raise Unusable(str(error).splitlines()[0].rstrip(".")) from None

    def _expand(self, node: Any) -> Terms:
        # A long sum is a deep tree that leans left, so walk down it without recursion.
        pending = []
        while isinstance(node, ASTNode) and len(operands := list(node.args)) == 2:
            pending.append((node.operator.symbol, operands[1]))
            node = operands[0]
        terms = self._leaf(node)
        for symbol, operand in reversed(pending):
            terms = self._apply(symbol, terms, self._expand(operand))
        return terms

    def _leaf(self, node: Any) -> Terms:
        if isinstance(node, Token) and node.kind is not None:
            self.kinds[node.token] = node.kind.value
            return {frozenset({node.token}): (node.token,)}
        symbol = node.operator.symbol if isinstance(node, ASTNode) else None
        if symbol == "+":
            return self._expand(next(iter(node.args)))
        if symbol == ".":
            raise Unusable("it has a dot. For all other columns, name the roles, with controls='*'")
        if symbol == "-":
            raise Unusable("a 0 or a minus sign here stands for no term. For a negative, write I(-x)")
        raise Unusable("a term is missing")

    def _apply(self, symbol: str, left: Terms, right: Terms) -> Terms:
        match symbol:
            case "+":
                return _extend(left, right.values())
            case "-":
                return _remove(left, right)
            case ":":
                return self._interact(left, right)
            case "*":
                return _extend(left, chain(right.values(), self._interact(left, right).values()))
            case "/":
                self.divisions.append((list(left.values()), list(right.values())))
                return self._nest(left, right)
            case "in":
                return self._nest(right, left)
            case "**":
                return self._power(left, right)
        raise Unusable(f"it has a {symbol} in the wrong place")

    def _interact(self, left: Terms, right: Terms) -> Terms:
        shared = sorted((frozenset().union(*left) & frozenset().union(*right)) - INTERCEPT)
        if shared and len(left) == len(right) == 1:
            raise _bare_power(shared[0], 2)
        self.repeated |= dict.fromkeys(shared)
        return self._product(left, right)

    def _nest(self, outer: Terms, inner: Terms) -> Terms:
        """a/b is a + a:b."""
        common = tuple(dict.fromkeys(chain.from_iterable(outer.values())))
        return _extend(outer, self._interact({frozenset(common): common}, inner).values())

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        """(a + b + c)**2 is every product of up to two of the terms."""
        text = " + ".join(map(":".join, exponent.values()))
        if not (text.isascii() and text.isdigit() and int(text) > 0):
            raise Unusable(f"the power {text} must be a whole number. For arithmetic, write I(x**{text})")
        if len(base) == 1 and int(text) > 1:
            raise _bare_power(" * ".join(next(iter(base.values()))), int(text))
        terms = base
        for _ in range(min(int(text), len(base)) - 1):
            terms = self._product(terms, base)
        return terms

    def _product(self, left: Terms, right: Terms) -> Terms:
        self._products += len(left) * len(right) * (1 + max(map(len, left), default=0) // 20)
        if self._products > _MAX_PRODUCTS:
            raise _too_many()
        terms: Terms = {}
        for first, first_factors in left.items():
            for second, second_factors in right.items():
                if (key := first | second) not in terms:
                    terms[key] = first_factors + tuple(factor for factor in second_factors if factor not in first)
            if len(terms) > MAX_TERMS:
                raise _too_many()
        return terms


def _extend(terms: Terms, more: Iterable[Factors]) -> Terms:
    for factors in more:
        terms.setdefault(frozenset(factors), factors)
    if len(terms) > MAX_TERMS:
        raise _too_many()
    return terms


def _remove(terms: Terms, unwanted: Terms) -> Terms:
    for key, factors in unwanted.items():
        if terms.pop(key, None) is None and key != INTERCEPT:
            name = ":".join(factors)
            raise Unusable(
                f"a minus sign removes a term, and there is no {name} before it. To subtract, write I(x - {name})"
            )
    return terms


def _bare_power(factor: str, power: int) -> Unusable:
    base = f"({factor})" if " * " in factor else factor
    return Unusable(f"a term times itself is that term again. For a power, write I({base}**{power})")


def _too_many() -> Unusable:
    return Unusable(
        f"it expands past the limit of {MAX_TERMS:,} terms, or of {_MAX_PRODUCTS:,} products on the way to them. "
        "Use interactions of a lower order, such as (a + b + c)**2"
    )


def divide(text: str) -> dict[str, str]:
    """The text of each role."""
    outline = _outline(text)
    tilde = outline.find("~")
    right = text[tilde + 1 :]
    outline = outline[tilde + 1 :]
    parts = {"outcome": text[:tilde], "endogenous": "", "controls": right, "instruments": ""}
    if "|" in outline:
        raise Unusable("it has a |. Pass fixed effects as absorb=, and instruments in square brackets")
    if block := _BLOCK.search(outline):
        before = right[: block.start()].strip()
        after = right[block.end() :].strip()
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise Unusable("the part in square brackets must be added with +")
        parts["endogenous"] = right[slice(*block.span(1))]
        parts["instruments"] = right[slice(*block.span(2))]
        parts["controls"] = f"{before.removesuffix('+')} {after}"
    if tilde < 0 or not parts["outcome"].strip() or outline.count("~") > bool(block):
        raise Unusable("it needs an outcome, one ~, and at most one [endogenous ~ instruments]")
    return parts


def _outline(text: str) -> str:
    """The text with all that is in quotes, parentheses or braces blanked out."""
    pieces = []
    depth = position = 0
    for match in _OUTSIDE.finditer(text):
        between = text[position : match.start()]
        pieces += [between if depth == 0 else " " * len(between), " " * len(match[0])]
        depth += (match[0] in ("(", "{")) - (match[0] in (")", "}"))
        position = match.end()
        if depth > _MAX_PARENTHESES:
            raise Unusable(f"it nests more than {_MAX_PARENTHESES} parentheses")
    if depth:
        raise Unusable("its parentheses do not match")
    return "".join(pieces) + text[position:]

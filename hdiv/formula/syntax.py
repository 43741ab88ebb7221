"""Which expressions are allowed, and which columns they read in which form."""

import ast
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

from hdiv.errors import InputError, suggest
from hdiv.read.labels import EXACT_INTEGERS
from hdiv.read.names import FOREIGN_DUMMIES, Names
from hdiv.read.used import Form

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "asinh")
IN_FORMULAS = (*ELEMENTWISE, "C", "I", "center", "scale", "poly", "bs")
IN_WHERE = (*ELEMENTWISE, "I", "missing")
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

MAX_CHARACTERS = 250_000
MAX_DEPTH = 300
"""How deep one expression may nest. A sum of k columns is k deep."""
MAX_BASIS = 1000
MAX_ALL_BASES = 20_000
MAX_DEGREE = 50

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_OPTIONS = {
    "C": ("contrasts", "levels", "spans_intercept"),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
}
_YEAR = r"(?:1[89]|20)\d\d"
_DATE = rf"{_YEAR}(?: ?[-/] ?\d\d?){{2}}|(?:\d\d? ?[-/] ?){{2}}{_YEAR}|{_YEAR}[-/](?:0[1-9]|1[0-2])"
_BARE_DATE = rf"(?<![-+*/\w.])(?P<date>{_DATE})(?![-+*/\w.])"
_SPELLING = re.compile(
    rf"`(?P<name>[^`]*)`|{STRING}|(?P<numpy>(?<![\w.])np\.(?=\w+\())|(?P<caret>\^)|{_BARE_DATE}|{FOREIGN_DUMMIES}"
)
_ALIAS = re.compile(r"hdivname\d+x")
_ASKS_IF_MISSING = re.compile(r"\bNone\b|missing\(|isna|notna|isnull|notnull|isnan|is\.na|\.nan\b")

Use: TypeAlias = tuple[str, Form]


class Vocabulary:
    """Ties the variables of one formula or `where` to the data's columns."""

    def __init__(self, names: Names, setting: str, functions: tuple[str, ...]) -> None:
        self.setting = setting
        self._functions = functions
        self.basis_columns = 0
        """About how many columns the bases among the checked expressions have."""
        self._names = names
        self._aliases: dict[str, str] = {}
        self._quoted: dict[str, str] = {}

    def plain(self, text: str) -> str:
        """The text with an identifier for each name in backticks, `**` for `^`, and no `np.`."""
        if len(text) > MAX_CHARACTERS:
            raise self.error(
                f"has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. Name many columns with a glob, "
                "as in controls='x_*'"
            )
        return _SPELLING.sub(self._respell, text)

    def column(self, variable: str) -> str:
        return self._names.one(self._quoted.get(variable, variable), self.setting)

    def restore(self, text: str) -> str:
        """The text with the data's names in place of the identifiers that `plain` made."""
        return _ALIAS.sub(lambda alias: self._unquoted(alias[0]), text)

    def show(self, node: ast.AST) -> str:
        return f"{self.restore(ast.unparse(node))!r:.80}"

    def error(self, predicate: str, *cells: str) -> InputError:
        stop = "" if predicate[-1] in ".?" else "."
        return InputError(f"{self.setting.replace('the', 'The')} {predicate}{stop}", cells)

    def uses(self, node: ast.AST, form: Form = Form.VALUES, depth: int = 0) -> list[Use]:
        """Check an expression, and list what it reads. `form` applies if it is a bare column."""
        if depth > MAX_DEPTH:
            raise self.error(f"nests more than {MAX_DEPTH} operations. Make that column in the data")
        if isinstance(node, ast.Name):
            return [(self.column(node.id), form)]
        found = []
        for child, child_form in self._children(node):
            found += self.uses(child, child_form, depth + 1)
        return found

    def options(self, call: ast.Call) -> dict[str, Any]:
        """A function's arguments after the first, by name. They are constants."""
        function = ast.unparse(call.func)
        known = _OPTIONS.get(function, ())
        if not call.args or len(call.args) > 1 + len(known):
            raise self.error(f"cannot use {self.show(call)}. {function} takes one column, or one expression")
        given = dict(zip(known, call.args[1:], strict=False))
        for keyword in call.keywords:
            if keyword.arg not in known:
                offer = f"It takes {', '.join(known)}." if known else "It takes none."
                raise self.error(f"cannot use {self.show(call)}. {function} has no option {keyword.arg}. {offer}")
            given[keyword.arg] = keyword.value
        options = {
            name: self._contrasts(node) if name == "contrasts" else self.constant(node) for name, node in given.items()
        }
        self._check_size(call, options)
        return options

    def constant(self, node: ast.AST) -> Any:
        """A number, a text or a list of them. Arithmetic on numbers is worked out."""
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return [self.constant(element) for element in node.elts]
        if isinstance(node, ast.Constant):
            return node.value
        words = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if not words <= set(ELEMENTWISE) or self.uses(node):
            raise self.error(f"needs a number, or a label in quotes, in place of {self.show(node)}")
        from hdiv.formula.evaluation import Evaluator  # which imports this module

        return Evaluator(self, None).value(node)

    def _children(self, node: ast.AST) -> Iterator[tuple[ast.AST, Form]]:
        match node:
            case ast.Constant(value=int() | float() | str()):
                return
            case ast.UnaryOp(operand=operand):
                yield operand, Form.VALUES
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
                yield left, Form.VALUES
                yield right, Form.VALUES
            case ast.BoolOp(values=conditions):
                yield from ((condition, Form.VALUES) for condition in conditions)
            case ast.Compare(ops=operators) if not any(isinstance(op, ast.Is | ast.IsNot) for op in operators):
                for left, relation, right in comparisons(node):
                    yield left, form_beside(right)
                    if isinstance(relation, ast.In | ast.NotIn):
                        self._check_list(right)
                    else:
                        yield right, form_beside(left)
            case ast.Call(func=ast.Name(id=function)) if function in self._functions:
                self.basis_columns += basis_width(self.options(node))
                if self.basis_columns > MAX_ALL_BASES:
                    raise self.error(f"passes the limit of {MAX_ALL_BASES:,} columns from bs and poly. Use fewer")
                yield node.args[0], argument_form(function)
            case _:
                raise self._not_allowed(node)

    def _check_list(self, node: ast.AST) -> None:
        members = self.constant(node)
        if not isinstance(members, list) or not all(isinstance(member, int | float | str) for member in members):
            raise self.error(f"needs a list after `in`, such as ['north', 'south'], and not {self.show(node)}")

    def _contrasts(self, node: ast.AST) -> Any:
        """A matrix of contrasts, or for treatment coding its base level and whether that defaults to the last."""
        if isinstance(node, ast.List | ast.Constant):
            return self.constant(node)
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])  # type: ignore[arg-type]
        kind = ast.unparse(call.func)
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        is_named_well = all(keyword.arg in ("base", "reference") for keyword in call.keywords)
        if kind not in ("contr.treatment", "Treatment", "contr.SAS") or len(arguments) > 1 or not is_named_well:
            raise self.error(
                f"cannot use {self.show(node)} in C(). Choose the base level with contr.treatment(base='north') or "
                "levels=[...], and interact two columns as C(a):C(b)"
            )
        return {"base": self.constant(arguments[0]) if arguments else None, "is_last": kind == "contr.SAS"}

    def _check_size(self, call: ast.Call, options: dict[str, Any]) -> None:
        knots = options.get("knots")
        sizes = {
            "df": (options.get("df"), MAX_BASIS),
            "degree": (options.get("degree"), MAX_DEGREE),
            "the number of knots": (len(knots) if isinstance(knots, list) else None, MAX_BASIS),
        }
        for name, (size, limit) in sizes.items():
            if size is not None and not (isinstance(size, int) and 0 <= size <= limit):
                raise self.error(f"cannot use {self.show(call)}: {name} must be a whole number, up to {limit:,}")

    def _not_allowed(self, node: ast.AST) -> InputError:
        if _ASKS_IF_MISSING.search(ast.unparse(node)):
            return self.error(
                f"cannot use {self.show(node)}. Rows that lack a value of the model are dropped, and where can ask "
                "about one as missing(x) or not missing(x)"
            )
        nearest = suggest(ast.unparse(node.func), self._functions) if isinstance(node, ast.Call) else ""
        return self.error(
            f"cannot use {self.show(node)}. It takes columns, arithmetic, comparisons, `in` and "
            f"{', '.join(self._functions)}. Put `backticks` round a name with spaces or symbols.{nearest}"
        )

    def _respell(self, match: re.Match[str]) -> str:
        if match.lastgroup == "name":
            alias = self._aliases.setdefault(match["name"], f"hdivname{len(self._aliases)}x")
            self._quoted[alias] = match["name"]
            return alias
        if match.lastgroup == "date":
            raise self.error(
                f"has {match[0]} without quotes, which is arithmetic. Put a date in quotes, year first, as in "
                "'2020-12-31'. For a number, write the result"
            )
        if match.lastgroup == "dummies" and "C" in self._functions and not self._names.exact(match[0]):
            raise self.error(f"asks for dummies as Stata or R does. Write C({match['dummies']})")
        return {"numpy": "", "caret": "**"}.get(match.lastgroup or "", match[0])

    def _unquoted(self, alias: str) -> str:
        typed = self._quoted.get(alias, alias)
        return self._names.exact(typed) or typed


def basis_width(options: dict[str, Any]) -> int:
    """About how many columns `bs` or `poly` gives, and 0 where the options ask for no size."""
    knots = options.get("knots")
    return options.get("df") or (len(knots) if isinstance(knots, list) else 0) + (options.get("degree") or 0)


def comparisons(node: ast.Compare) -> Iterator[tuple[ast.expr, ast.cmpop, ast.expr]]:
    """The links of a chain such as 18 <= age < 65."""
    for (left, right), operator in zip(pairwise([node.left, *node.comparators]), node.ops, strict=True):
        yield left, operator, right


def form_beside(other: ast.AST) -> Form:
    """How to read a column that is compared with `other`."""
    if isinstance(other, ast.Name):
        return Form.EITHER
    constants = [node.value for node in ast.walk(other) if isinstance(node, ast.Constant)]
    is_literal = not any(isinstance(node, ast.Name) for node in ast.walk(other))
    is_label = any(isinstance(c, str) or (isinstance(c, int) and c >= EXACT_INTEGERS) for c in constants)
    return Form.LABELS if is_literal and is_label else Form.VALUES


def argument_form(function: str) -> Form:
    return {"C": Form.CATEGORIES, "missing": Form.EITHER}.get(function, Form.VALUES)

"""The expressions in a formula or a `where`. `Vocabulary` checks one and lists what it reads, and `Evaluator` gives its
values. Only the operations named here are carried out, and nothing is run as Python.
"""

import ast
import operator
import re
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from hdiv.arrays import Bools
from hdiv.errors import InputError, Notice, suggest
from hdiv.formula.comparisons import Side, compare, is_among
from hdiv.memory import check_room
from hdiv.read.labels import EXACT_INTEGERS
from hdiv.read.names import FOREIGN_DUMMIES, Names
from hdiv.read.numbers import as_typed
from hdiv.read.used import Form, Use, UsedColumns

ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
    "asinh": np.arcsinh,
}
SHIFTS = ("lag", "lead", "diff")
IN_FORMULAS = (*ELEMENTWISE, "C", "I", "center", "scale", "poly", "bs", *SHIFTS)
IN_WHERE = (*ELEMENTWISE, "I", "missing")
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

MAX_CHARACTERS = 250_000
MAX_DEPTH = 300
"""How deep one expression may nest. A sum of k columns is k deep."""
MAX_BASIS = 1000
MAX_ALL_BASES = 20_000
MAX_DEGREE = 50
MAX_PERIODS = 100_000

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_OPTIONS = {
    **dict.fromkeys(SHIFTS, ("periods",)),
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


class Vocabulary:
    """Ties the variables of one formula or `where` to the data's columns."""

    def __init__(self, names: Names, setting: str, functions: tuple[str, ...]) -> None:
        self.setting = setting
        self._functions = functions
        self.basis_columns = 0
        """About how many columns the bases among the checked expressions have."""
        self.shifted_uses: list[Use] = []
        """What their lags, leads and differences read. Each of those becomes a column before the rows are chosen."""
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
        return f"{self.text(node)!r:.80}"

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
        if not is_shift(node):
            return found
        self._check_shift(node)
        self.shifted_uses += found
        return []

    def text(self, node: ast.AST) -> str:
        return self.restore(ast.unparse(node))

    def periods(self, call: ast.Call) -> int:
        """How far back a shift looks. A lead looks ahead."""
        periods = self.options(call).get("periods", 1)
        if type(periods) is not int or not 0 < periods <= MAX_PERIODS:
            raise self.error(
                f"cannot use {self.show(call)}: the periods must be a whole number from 1 to {MAX_PERIODS:,}"
            )
        return -periods if ast.unparse(call.func) == "lead" else periods

    def _check_shift(self, call: ast.Call) -> None:
        self.periods(call)
        inner = [ast.unparse(node.func) for node in ast.walk(call) if isinstance(node, ast.Call)]
        if outside := [name for name in inner if name not in (*ELEMENTWISE, "I", *SHIFTS)]:
            raise self.error(f"cannot use {self.show(call)}. Put {outside[0]} outside, as in {outside[0]}(lag(x))")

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
        return Evaluator(self, None).value(node)

    def _children(self, node: ast.AST) -> Iterator[tuple[ast.AST, Form]]:
        match node:
            case ast.Constant(value=int() | float() | str()):
                return
            case ast.UnaryOp(operand=operand):
                yield operand, Form.VALUES
            case ast.BinOp(left=left, op=symbol, right=right) if type(symbol) in (*_ARITHMETIC, ast.BitAnd, ast.BitOr):
                yield left, Form.VALUES
                yield right, Form.VALUES
            case ast.BoolOp(values=conditions):
                yield from ((condition, Form.VALUES) for condition in conditions)
            case ast.Compare(ops=operators) if not any(isinstance(op, ast.Is | ast.IsNot) for op in operators):
                for left, relation, right in links_of(node):
                    yield left, _form_beside(right)
                    if isinstance(relation, ast.In | ast.NotIn):
                        self._check_list(right)
                    else:
                        yield right, _form_beside(left)
            case ast.Call(func=ast.Name(id=function)) if function in self._functions:
                self.basis_columns += _basis_width(self.options(node))
                if self.basis_columns > MAX_ALL_BASES:
                    raise self.error(f"passes the limit of {MAX_ALL_BASES:,} columns from bs and poly. Use fewer")
                yield node.args[0], _argument_form(function)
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


def is_shift(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in SHIFTS


def _basis_width(options: dict[str, Any]) -> int:
    """About how many columns `bs` or `poly` gives, and 0 where the options ask for no size."""
    knots = options.get("knots")
    return options.get("df") or (len(knots) if isinstance(knots, list) else 0) + (options.get("degree") or 0)


def links_of(node: ast.Compare) -> Iterator[tuple[ast.expr, ast.cmpop, ast.expr]]:
    """The links of a chain such as 18 <= age < 65."""
    for (left, right), relation in zip(pairwise([node.left, *node.comparators]), node.ops, strict=True):
        yield left, relation, right


def _form_beside(other: ast.AST) -> Form:
    """How to read a column that is compared with `other`."""
    if isinstance(other, ast.Name):
        return Form.EITHER
    constants = [node.value for node in ast.walk(other) if isinstance(node, ast.Constant)]
    is_literal = not any(isinstance(node, ast.Name) for node in ast.walk(other))
    is_label = any(isinstance(c, str) or (isinstance(c, int) and c >= EXACT_INTEGERS) for c in constants)
    return Form.LABELS if is_literal and is_label else Form.VALUES


def _argument_form(function: str) -> Form:
    return {"C": Form.CATEGORIES, "missing": Form.EITHER}.get(function, Form.VALUES)


class Evaluator:
    """Gives numbers, truth values or categories, one for each row, or a constant."""

    def __init__(self, vocabulary: Vocabulary, columns: UsedColumns | None) -> None:
        self.vocabulary = vocabulary
        self._columns = columns
        self._reads_decimals = False
        self.notices: list[Notice] = []

    def value(self, node: ast.AST, form: Form = Form.VALUES) -> Any:
        try:
            with np.errstate(all="ignore"):  # log(0) and its like are reported by name later
                return self._exact_value(node, form) if form is Form.CATEGORIES else self._value(node, form)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, IndexError) as error:
            raise self.vocabulary.error(f"cannot work out {self.vocabulary.show(node)}: {error}", str(error)) from None

    def condition(self, node: ast.AST) -> Bools:
        """True and false may also be written as 1 and 0."""
        values = self.value(node)
        if _is_truth(values):
            return values
        if _is_text(values) or not np.all((values == 0) | (values == 1) | np.isnan(values)):
            raise self.vocabulary.error(
                f"needs a condition in place of {self.vocabulary.show(node)}. Compare it, as in x > 0 or "
                "region in ['north', 'south']"
            )
        return np.equal(values, 1)

    def column(self, variable: str, form: Form) -> Any:
        assert self._columns is not None
        values = self._columns.get(self.vocabulary.column(variable), form)
        if self._reads_decimals and (precision := self._precision(variable, values)) != np.float64:
            return as_typed(values.astype(precision))
        return values

    def shifted(self, call: ast.Call) -> Any:
        assert self._columns is not None
        return self._columns.derived(self.vocabulary.text(call))

    def side(self, node: ast.AST, other: ast.AST) -> Side:
        values = self._exact_value(node, _form_beside(other))
        precision = self._precision(node.id, values) if isinstance(node, ast.Name) else np.dtype(float)
        return Side(values, self.vocabulary.show(node), precision)

    def is_missing(self, node: ast.AST) -> Bools:
        return pd.isna(self._value(node, Form.EITHER))

    def unknown_label(self, error: InputError) -> None:
        self.notices.append(Notice("unknown_label", str(error)))

    def _exact_value(self, node: ast.AST, form: Form) -> Any:
        """Where ties matter, arithmetic takes single precision as the decimals that it stands for."""
        outer = self._reads_decimals
        self._reads_decimals = not isinstance(node, ast.Name)
        values = self._value(node, form)
        self._reads_decimals = outer
        return values

    def _precision(self, variable: str, values: Any) -> np.dtype:
        assert self._columns is not None
        return np.dtype(float) if _is_text(values) else self._columns.stored_as[self.vocabulary.column(variable)]

    def _value(self, node: ast.AST, form: Form = Form.VALUES) -> Any:
        match node:
            case ast.Name(id=variable):
                return self.column(variable, form)
            case ast.Constant(value=constant):
                return constant
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return np.logical_not(self.condition(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                numbers = self.numbers(self._value(operand), operand)
                return -numbers if isinstance(sign, ast.USub) else numbers
            case ast.BoolOp(op=word, values=conditions):
                join = np.logical_and if isinstance(word, ast.And) else np.logical_or
                return reduce(join, map(self.condition, conditions))
            case ast.BinOp():
                return self._arithmetic(node, self._value(node.left), self._value(node.right))
            case ast.Compare():
                return reduce(np.logical_and, (self._compare(*link) for link in links_of(node)))
            case ast.Call(func=ast.Name(id=function)):
                return self._call(function, node)
        raise AssertionError("the expression was not checked")

    def _arithmetic(self, node: ast.BinOp, left: Any, right: Any) -> Any:
        shown = self.vocabulary.show
        if _is_truth(left) and _is_truth(right):
            if isinstance(node.op, ast.BitAnd | ast.Mult):
                return left & right
            # NumPy and formulaic read this + as `or`, and Stata and R as a count.
            if isinstance(node.op, ast.Add) and np.any(left & right):
                raise self.vocabulary.error(
                    f"adds conditions that can both hold, in {shown(node)}. Join them with `or`, or to count them "
                    "put 1 * before the first"
                )
            if isinstance(node.op, ast.BitOr | ast.Add):
                return left | right
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            raise self.vocabulary.error(f"cannot use {shown(node)}. Join conditions with `and` and `or`")
        left = self.numbers(left, node.left)
        right = self.numbers(right, node.right)
        if isinstance(node.op, ast.Pow) and np.isscalar(left) and np.isscalar(right):
            left = np.float64(left)  # type: ignore[arg-type]  # a tower of whole powers would never finish
        return _ARITHMETIC[type(node.op)](left, right)

    def _compare(self, left: ast.AST, relation: ast.cmpop, right: ast.AST) -> Bools:
        if isinstance(relation, ast.In | ast.NotIn):
            found = is_among(self.side(left, right), self.vocabulary.constant(right), self.unknown_label)
            return found if isinstance(relation, ast.In) else ~found
        return compare(self.side(left, right), relation, self.side(right, left), self.unknown_label)

    def _call(self, function: str, call: ast.Call) -> Any:
        if function == "missing":
            return self.is_missing(call.args[0])
        if function in SHIFTS:
            return self.shifted(call)
        argument = self._value(call.args[0], _argument_form(function))
        if function == "I":
            return argument
        if function == "C":
            raise self.vocabulary.error(f"cannot compute with {self.vocabulary.show(call)}. Remove the C()")
        numbers = self.numbers(argument, call.args[0])
        if function in ELEMENTWISE:
            return ELEMENTWISE[function](numbers)
        return self._transform(function, numbers, call)

    def _transform(self, function: str, numbers: Any, call: ast.Call) -> Any:
        """center, scale, poly and bs are formulaic's."""
        from formulaic.transforms import TRANSFORMS

        options = self.vocabulary.options(call)
        # Each of these holds its columns twice while it works.
        check_room(2 * 8 * np.size(numbers) * _basis_width(options), self.vocabulary.show(call))
        return TRANSFORMS[function](numbers, **options)  # type: ignore[operator]

    def numbers(self, values: Any, node: ast.AST) -> Any:
        if _is_text(values):
            raise self.vocabulary.error(
                f"computes with {self.vocabulary.show(node)}, which is text or categories. Compare it with a label, "
                "or use a column of numbers"
            )
        return values.astype(float) if _is_truth(values) else values


def _is_truth(values: Any) -> bool:
    return getattr(values, "dtype", None) == np.dtype(bool)


def _is_text(values: Any) -> bool:
    return isinstance(values, str | pd.Categorical)

"""Formulas, through formulaic. It evaluates terms as Python, so each is first held against a short list."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.prepare.names import Names
from hdiv.prepare.terms import Term
from hdiv.read.cells import Column

_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")}
_FUNCTIONS["asinh"] = np.arcsinh
TRANSFORMS = (*_FUNCTIONS, "C", "I", "center", "scale", "poly", "bs")
_EXAMPLE = "Write it like 'y ~ x1 + C(region) + [d ~ z1 + z2]'."
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.BitAnd, ast.BitOr)


class ParsedFormula:
    def __init__(self, text: str, names: Names) -> None:
        self.text, self._names = text, names
        self._quoted: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        """The data's name for each variable of the formula."""
        plain = re.sub(r"(?<![\w.])np\.(?=\w+\()", "", re.sub("`([^`]*)`", self._alias, text))
        self.parts = {role: self._parse(part) for role, part in self._divide(plain).items()}

    def terms(self, columns: Mapping[str, Column], rows: int) -> dict[str, list[Term]]:
        frame = pd.DataFrame({typed: columns[name] for typed, name in self.columns.items()}, range(rows))
        return {role: list(self._evaluate(formula, frame)) for role, formula in self.parts.items()}

    def _alias(self, match: re.Match[str]) -> str:
        alias = next((a for a, name in self._quoted.items() if name == match[1]), f"hdivname{len(self._quoted)}x")
        self._quoted[alias] = match[1]
        return alias

    def _divide(self, text: str) -> dict[str, str]:
        outcome, tilde, right = text.partition("~")
        blocks = list(re.finditer(r"\[((?:[^\[\]~]|\[[^\[\]]*\])*)~((?:[^\[\]~]|\[[^\[\]]*\])*)\]", right))
        endogenous = instruments = ""
        if len(blocks) == 1:
            before, after = right[: blocks[0].start()].strip(), right[blocks[0].end() :].strip()
            if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-", "|"):
                raise self._error("the part in square brackets must be added with +")
            (endogenous, instruments), right = blocks[0].groups(), f"{before} 1 {after}"
        if "|" in re.sub(r"\([^()]*\)", "", right):
            raise self._error("it has a |. Pass fixed effects as absorb=, and instruments in square brackets")
        if not tilde or "~" in right or not outcome.strip():
            raise self._error("it needs an outcome, one ~, and at most one [endogenous ~ instruments]")
        return {"outcome": outcome, "endogenous": endogenous, "controls": right, "instruments": instruments}

    def _parse(self, part: str) -> Any:
        try:
            formula = Formula(f"1 + {part.strip() or 1}", _ordering="none")
        except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
            raise self._error(self._restore(str(error).splitlines()[0].rstrip("."))) from None
        if "1" not in list(formula):
            raise self._error("hdiv always fits an intercept, so remove the 0 or -1")
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "lookup":
                self._use(factor.expr)
            elif factor.eval_method.value == "python":
                self._check(ast.parse(factor.expr, mode="eval").body)
        return formula

    def _use(self, variable: str) -> None:
        self.columns[variable] = self._names.one(self._quoted.get(variable, variable), "the formula")

    def _check(self, node: ast.AST, is_operand: bool = False) -> None:
        match node:
            case ast.Name(id=variable):
                self._use(variable)
            case ast.Constant(value=value) if isinstance(value, int | float) or not is_operand:
                pass
            case ast.UnaryOp(operand=operand):
                self._check(operand, True)
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC) and (
                # A tower of constant powers would never finish.
                not isinstance(op, ast.Pow) or any(isinstance(n, ast.Name) for n in ast.walk(node))
            ):
                self._check(left, True)
                self._check(right, True)
            case ast.Compare(left=left, comparators=others) | ast.List(elts=[left, *others]) if not (
                is_operand and isinstance(node, ast.List)
            ):
                for child in (left, *others):
                    self._check(child)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords) if name in TRANSFORMS:
                for child in (*args, *(keyword.value for keyword in keywords)):
                    self._check(child)
            case _:
                nearest = suggest(ast.unparse(node.func), TRANSFORMS) if isinstance(node, ast.Call) else ""
                raise InputError(
                    f"The formula cannot use {self._restore(ast.unparse(node))!r:.80}. It takes columns, arithmetic "
                    f"and {', '.join(TRANSFORMS)}. Put `backticks` round a name with spaces or symbols.{nearest}"
                )

    def _evaluate(self, formula: Any, frame: pd.DataFrame) -> Iterator[Term]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # log(0) and its like are reported by name later
                matrix = formula.get_model_matrix(frame, context=_FUNCTIONS, output="sparse", na_action="ignore")
        except (FormulaicError, TypeError, ValueError) as error:
            raise self._error(self._restore(str(error).splitlines()[0].rstrip("."))) from None
        for term, positions in matrix.model_spec.term_indices.items():
            for j in positions if term != "1" else ():
                name = re.sub(r"(?<=\d)\.0(?=\])", "", self._restore(matrix.model_spec.column_names[j]))
                yield Term(name, self._restore(str(term)), partial(_dense_column, matrix, j))

    def _restore(self, text: str) -> str:
        if text in self.columns:
            return self.columns[text]
        return re.sub(r"hdivname\d+x", lambda alias: self.columns.get(alias[0], self._quoted.get(alias[0], "")), text)

    def _error(self, reason: str) -> InputError:
        return InputError(f"Cannot use the formula {self.text!r:.200}: {reason}. {_EXAMPLE}")


def _dense_column(matrix: Any, j: int) -> Floats:
    return matrix[:, [j]].toarray().ravel().astype(float)

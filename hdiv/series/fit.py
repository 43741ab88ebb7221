"""`hdiv.fit_series`: y = g(endogenous) + controls·β + u, with g approximated by a series."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdiv.analysis import Analysis
from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.pipeline.store import Store, open_store
from hdiv.prepare.build import sample_from_terms
from hdiv.prepare.model import read_model
from hdiv.prepare.rows import UsedRows
from hdiv.prepare.scaling import standardise
from hdiv.prepare.terms import Term
from hdiv.result import Result
from hdiv.series.bases import LADDERS, LEAST_TERMS, Basis
from hdiv.series.curve import SeriesResult
from hdiv.spec import Spec
from hdiv.validation import whole_number

_ENOUGH_ABOVE = 0.1
"""The p-value above which the terms added in a step count as adding nothing."""
_ROWS_PER_TERM = 25


def fit_series(
    data: Any,
    formula: str | None = None,
    *,
    basis: str = "bspline",
    terms: int | None = None,
    instrument_terms: int | None = None,
    n_jobs: int | None = -1,
    cache: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> SeriesResult:
    """Estimate the curve g of the one endogenous variable. Its level is fixed so that it averages 0 in the sample.

    Args:
        basis: "bspline" (cubic, with knots at quantiles), "polynomial" or "wavelet" (Cohen-Daubechies-Vial).
        terms: How many, besides the constant. By default terms are added until a step adds nothing, and that
            step is kept, so that the bias is small next to the bands.
        instrument_terms: How many for each instrument. By default two more than `terms` for a single one.
        settings: Any other argument of `hdiv.fit`, but `targets`.
    """
    if basis not in LADDERS:
        raise InputError(f"basis must be one of {', '.join(LADDERS)}, not {basis!r}.{suggest(str(basis), LADDERS)}")
    if settings.get("targets") is not None:
        raise InputError("fit_series reports the curve, so it takes no targets.")
    if instrument_terms is not None:
        instrument_terms = whole_number("instrument_terms", instrument_terms, least=1)
    spec = Spec.of(formula=formula, **settings)
    model = _SeriesModel.of(*read_model(data, spec), spec, basis, instrument_terms, open_store(cache), n_jobs)
    if terms is not None:
        return SeriesResult(*model.fit(whole_number("terms", terms, LEAST_TERMS[basis])), model.name, model.x, {})
    ladder, tried = LADDERS[basis], dict[int, float]()
    steps = [count for count in ladder[1:] if count * _ROWS_PER_TERM <= len(model.x)] or [ladder[1]]
    fitted = None
    for smaller, count in zip(ladder, steps, strict=False):
        try:
            result, found = model.fit(count)
            tried[found.terms] = _adds_nothing(result, found, Basis(basis, model.x, smaller), model.x)
        except InputError:
            if fitted is None:
                raise
            break  # the instruments cannot carry this many terms
        fitted = result, found
        if tried[found.terms] > _ENOUGH_ABOVE:
            break
    assert fitted is not None
    return SeriesResult(*fitted, model.name, model.x, tried, is_settled=list(tried.values())[-1] > _ENOUGH_ABOVE)


def _adds_nothing(result: Result, basis: Basis, smaller: Basis, x: Floats) -> float:
    """The p-value of the claim that the curve lies in the smaller basis's span."""
    if basis.terms <= smaller.terms:
        return 1.0
    beyond = np.linalg.svd(basis.values(x).T @ smaller.values(x))[0][:, smaller.terms :]
    return result.wald_test(beyond.T).p_value


@dataclass(frozen=True)
class _SeriesModel:
    name: str
    x: Floats
    values: Mapping[str, Sequence[tuple[Term, Floats]]]
    rows: UsedRows
    spec: Spec
    kind: str
    instrument_terms: int | None
    store: Store | None
    n_jobs: int | None

    @classmethod
    def of(cls, terms: Mapping[str, Sequence[Term]], rows: UsedRows, *rest: Any) -> "_SeriesModel":
        if len(terms["endogenous"]) != 1:
            raise InputError(f"fit_series needs one numeric endogenous variable, not {len(terms['endogenous'])}.")
        values = {role: [(term, np.asarray(term.values(), float)) for term in found] for role, found in terms.items()}
        expanded = [*values["endogenous"], *values["instruments"]]
        # For its check that every value is finite, which must come before the terms are built.
        standardise(np.array([v for _, v in expanded]).T, [t.name for t, _ in expanded], UsedRows(rows.numbers))
        return cls(expanded[0][0].name, expanded[0][1], values, rows, *rest)

    def fit(self, count: int) -> tuple[Result, Basis]:
        basis, sources = Basis(self.kind, self.x, count, self.rows.weights), self.values["instruments"]
        each = self.instrument_terms or basis.terms + 2 * (len(sources) == 1)
        terms = {role: [t._replace(values=v.view) for t, v in self.values[role]] for role in ("outcome", "controls")}
        terms["endogenous"] = _named(self.name, basis.values(self.x))
        terms["instruments"] = [t for z, v in sources for t in _named(z.name, Basis(self.kind, v, each).values(v))]
        spec, available = self.spec, len(terms["instruments"])
        if available < basis.terms and spec.method != "ols":
            raise InputError(
                f"The curve has {basis.terms} terms, and the instruments give only {available}. Use fewer terms, "
                "or an instrument that takes more values."
            )
        # Out-of-fold fits of the high-order terms are mostly noise, so they are used only where they must be.
        if spec.method == "refit" and spec.tuning.cross_fit is None and available * _ROWS_PER_TERM <= len(self.x):
            spec = replace(spec, tuning=replace(spec.tuning, cross_fit=False))
        result = Analysis(sample_from_terms(terms, self.rows, spec), spec, self.store).run(self.n_jobs)
        if len(result.params) < basis.terms or result.params.isna().any():
            raise InputError(
                f"Not all {basis.terms} terms of {self.name!r} are identified. Use fewer terms"
                + (", or method='refit'." if spec.method == "paper" else ".")
            )
        return result, basis


def _named(name: str, matrix: Floats) -> list[Term]:
    return [Term(f"{name}[{j}]", name, column.view) for j, column in enumerate(matrix.T, 1)]

"""The balance test: the same model with each covariate as the outcome."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdiv.analysis import Analysis
from hdiv.errors import InputError
from hdiv.prepare.build import build_sample, sample_from_terms
from hdiv.prepare.model import check_columns, read_model
from hdiv.prepare.names import Names
from hdiv.prepare.rows import UsedRows
from hdiv.prepare.sample import Sample
from hdiv.prepare.terms import Term
from hdiv.read.source import open_source, open_table
from hdiv.report.tables import coefficients
from hdiv.spec import Spec

MOST_UNNAMED = 100
"""Each covariate is a fit of its own, so more controls than this are not tested unless they are named."""

Terms = Mapping[str, Sequence[Term]]


def balance_table(analysis: Analysis, patterns: Sequence[str] | None, level: float, n_jobs: int | None) -> pd.DataFrame:
    sample = analysis.sample
    if analysis.data is None:
        raise InputError("balance_test needs a result of hdiv.fit, whose data it reads again.")
    if patterns is None and len(sample.controls) > MOST_UNNAMED:
        raise InputError(
            f"This model has {len(sample.controls):,} controls, and each would be a fit of its own. Name the "
            "covariates to test, or pass '*' for every column."
        )
    if not (sample.controls if patterns is None else patterns):
        raise InputError("There is no control to test. Name the covariates, as in balance_test(['age', 'female']).")
    data = open_source(analysis.data)
    if not _is_same(build_sample(data, analysis.spec), sample):
        raise InputError("The data have changed since this fit. Fit the model again, and then test its balance.")

    tables = {}
    for outcome, terms, rows in _covariates(data, analysis, sample.controls if patterns is None else patterns):
        if outcome.name not in tables:
            tables[outcome.name] = _fitted(analysis, outcome, terms, rows, level, n_jobs)
    whole = pd.concat(tables, names=["covariate", "regressor"])
    by_regressor = {name: whole.xs(name, level="regressor") for name in sample.endogenous}
    return (
        by_regressor[sample.endogenous[0]] if len(by_regressor) == 1 else pd.concat(by_regressor, names=["regressor"])
    )


def _is_same(sample: Sample, fitted: Sample) -> bool:
    """The same rows and names, and each column with the same product with the outcome."""
    if (sample.regressors, sample.instruments) != (fitted.regressors, fitted.instruments):
        return False
    pairs = [(getattr(sample, name), getattr(fitted, name)) for name in ("rows", "y", "clusters", "x_scale")]
    is_alike = all(new.shape == old.shape and np.allclose(new, old, rtol=1e-9, atol=0) for new, old in pairs)
    return is_alike and np.allclose(sample.columns.cross(sample.y), fitted.columns.cross(fitted.y), atol=1e-6)


def _covariates(data: Any, analysis: Analysis, patterns: Sequence[str]) -> Iterator[tuple[Term, Terms, UsedRows]]:
    """Each covariate's term, with the model that is left without it and the rows that have both."""
    spec = analysis.spec
    columns = open_table(data, analysis.spec.read).names
    model = read_model(data, spec)
    controls = _by_name(model[0]["controls"])
    known = Names(list(dict.fromkeys([*controls, *columns])), "covariate")
    taken = set(check_columns(data, spec)) - set(controls)
    for name in known.select(patterns, "the balance test", taken):
        terms, rows = model if name in controls else read_model(data, _with_control(spec, name))
        for term in _by_name(terms["controls"])[name]:
            # A level without rows in this sample says nothing.
            if term.name == name or term.dummy is None or np.ptp(term.values()) > 0:
                left = [other for other in terms["controls"] if not _is_built_from(other, term.source, columns)]
                yield term, {**terms, "controls": left}, rows


def _by_name(controls: Sequence[Term]) -> dict[str, list[Term]]:
    """A category goes by its column's name too, and stands for all its dummies."""
    found = defaultdict(list)
    for term in controls:
        for name in dict.fromkeys([term.name, term.source, _column_of(term.source)]):
            found[name].append(term)
    return found


def _column_of(source: str) -> str:
    """x for C(x), and else the source itself."""
    match = re.fullmatch(r"C\(`?([^`,()]+)`?(,[^:]*)?\)", source)
    return match[1] if match else source


def _is_built_from(control: Term, source: str, columns: Sequence[str]) -> bool:
    """The covariate's other dummies, and a formula's powers and products of it, would all predict it."""
    if control.source == source or control.source in columns:
        return control.source == source
    return re.search(rf"(?<![\w.]){re.escape(_column_of(source))}(?![\w.(])", control.source) is not None


def _with_control(spec: Spec, column: str) -> Spec:
    if spec.formula is None:
        return replace(spec, controls=(*spec.controls, column))
    return replace(spec, formula=f"{spec.formula} + `{column}`")


def _fitted(
    analysis: Analysis, outcome: Term, terms: Terms, rows: UsedRows, level: float, n_jobs: int | None
) -> pd.DataFrame:
    """A row for each endogenous regressor."""
    kept = {name for name, keep in zip(analysis.sample.controls, analysis.sample.keep, strict=True) if keep}
    spec = replace(analysis.spec, targets=None, keep=tuple(t.name for t in terms["controls"] if t.name in kept))
    try:
        sample = sample_from_terms({**terms, "outcome": [outcome]}, rows, spec)
        result = Analysis(sample, spec, analysis.store, diagnostics=False).run(n_jobs)
    except InputError as error:
        raise InputError(f"In the balance test of {outcome.name!r}: {error}") from None
    return coefficients(result, level).assign(mean=result.outcome_mean, nobs=result.nobs)

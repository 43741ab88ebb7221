"""The balance test: the same model with each covariate as the outcome."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdiv import validation
from hdiv.arrays import Floats
from hdiv.checks.question import Answer, Question, regression, require_data, require_instruments
from hdiv.errors import InputError, listing
from hdiv.formula.terms import Term
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.live import Live
from hdiv.pipeline.stage import digest
from hdiv.read.names import Names
from hdiv.read.source import open_source, open_table
from hdiv.sample.build import build_sample, sample_from_terms
from hdiv.sample.model import check_columns, read_model
from hdiv.sample.needs import Request
from hdiv.sample.redundancy import first_spanned
from hdiv.sample.rows import UsedRows
from hdiv.sample.sample import Sample

MOST_UNNAMED = 100
"""Each covariate is a fit of its own, so more controls than this are not tested unless they are named."""

Terms = Mapping[str, Sequence[Term]]


def balance_test(result: Estimates, covariates: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    require_instruments(result, "balance_test")
    patterns = None if covariates is None else validation.checked("covariates", validation.Names, covariates)
    live = require_data(result, "balance_test")
    sample = live.sample
    if live.data is None or (isinstance(live.data, pd.DataFrame) and live.data.columns.empty):
        raise InputError("balance_test needs a result of hdiv.fit, whose data it reads again.")
    if patterns is None and len(sample.controls) > MOST_UNNAMED:
        raise InputError(
            f"This model has {len(sample.controls):,} controls, and each would be a fit of its own. Name the "
            "covariates to test, or pass '*' for every column."
        )
    if not (sample.controls if patterns is None else patterns):
        raise InputError("There is no control to test. Name the covariates, as in balance_test(['age', 'female']).")
    data = open_source(live.data)
    if not _is_same(build_sample(data, live.spec), sample):
        raise InputError("The data have changed since this fit. Fit the model again, and then test its balance.")

    tables, untested = {}, {}
    for outcome, terms, rows in _covariates(data, live, sample.controls if patterns is None else patterns):
        if outcome.name in tables:
            continue
        values = outcome.values()
        try:
            found = _fitted(result, {**terms, "outcome": [outcome._replace(values=values.view)]}, rows)
            table = found.coefficients(level).assign(mean=found.outcome_mean, nobs=found.nobs)
        except InputError as error:
            untested[outcome.name] = f"In the balance test of {outcome.name!r}: {error}"
            blank = pd.DataFrame(np.nan, list(sample.endogenous), student.COLUMNS)
            table = blank.assign(mean=np.average(values, weights=rows.weights), nobs=len(values))
        tables[outcome.name] = table
    if len(untested) == len(tables):
        raise InputError(" ".join(list(untested.values())[:5]) or "No covariate varies in these rows. Name others.")
    for reason in untested.values():
        warnings.warn(f"{reason} Its row is NaN.", stacklevel=3)
    whole = pd.concat(tables, names=["covariate", "regressor"])
    by_regressor = {name: whole.xs(name, level="regressor") for name in sample.endogenous}
    return (
        by_regressor[sample.endogenous[0]] if len(by_regressor) == 1 else pd.concat(by_regressor, names=["regressor"])
    )


def _is_same(sample: Sample, fitted: Sample) -> bool:
    """The same rows, names and dependence, and each column with the same product with the outcome."""
    if (sample.regressors, sample.instruments) != (fitted.regressors, fitted.instruments):
        return False
    pairs = [(getattr(sample, name), getattr(fitted, name)) for name in ("rows", "y", "x_scale")]
    is_alike = all(new.shape == old.shape and np.allclose(new, old, rtol=1e-9, atol=0) for new, old in pairs)
    is_alike &= digest(sample.dependence) == digest(fitted.dependence)
    return is_alike and np.allclose(sample.columns.cross(sample.y), fitted.columns.cross(fitted.y), atol=1e-6)


def _covariates(data: Any, live: Live, patterns: Sequence[str]) -> Iterator[tuple[Term, Terms, UsedRows]]:
    """Each covariate's term, with the model that is left without it and the rows that have both."""
    spec = live.spec
    columns = open_table(data, live.spec.read).names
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
                block = _other_levels(term, left)
                yield term, {**terms, "controls": [other for other in left if other.name not in block]}, rows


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


def _with_control(spec: Request, column: str) -> Request:
    if spec.formula is None:
        return replace(spec, controls=(*spec.controls, column))
    return replace(spec, formula=f"{spec.formula} + `{column}`")


def _other_levels(covariate: Term, controls: Sequence[Term]) -> set[str]:
    """Where a category is stored as a full block of dummies, the others in the covariate's block."""
    if covariate.dummy is not None or not _is_dummy(own := covariate.values()):
        return set()
    others, total = set(), own.copy()
    for control in controls:
        if control.dummy is None and _is_dummy(values := control.values()) and values @ total == 0:
            others.add(control.name)
            total += values
    return others if total.all() else set()


def _is_dummy(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _fitted(result: Estimates, terms: Terms, rows: UsedRows) -> Estimates:
    live = require_data(result, "balance_test")
    assert result.refit is not None
    kept = {name for name, keep in zip(live.sample.controls, live.sample.keep, strict=True) if keep}
    spec = replace(live.spec, targets=None, keep=tuple(t.name for t in terms["controls"] if t.name in kept))
    sample = sample_from_terms(terms, rows, spec)
    _check_not_spanned(sample if spec.standardize else sample_from_terms(terms, rows, replace(spec, standardize=True)))
    return result.refit(sample, spec, False)


def _check_not_spanned(sample: Sample) -> None:
    """Such a covariate would get an estimate of 0 whatever the instruments are."""
    controls = sample.columns.select(slice(len(sample.endogenous), len(sample.regressors)))
    if found := first_spanned(sample.y[:, None], controls, are_few=len(sample.controls) < sample.rows_left):
        among = f", among them {listing(sample.controls[j] for j in found.columns)}" if len(found.columns) else ""
        raise InputError(f"The other controls span it{among}. To test it, fit the model without one of them.")


def _answer(result: Estimates, covariates: Sequence[str], level: float) -> Answer:
    if not result.is_iv:
        return Answer()
    table = balance_test(result, covariates, level)
    tables = {name: table.loc[name] if len(result.endogenous) > 1 else table for name in result.endogenous}
    why_blank = "A blank covariate could not be tested, as when it is constant or the controls span it."
    shown = [regression(f"Balance: effect of {name} on", own, why_blank) for name, own in tables.items()]
    return Answer({"balance": tables}, shown)


QUESTION = Question(answer=_answer)

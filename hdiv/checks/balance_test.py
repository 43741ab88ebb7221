"""The balance test: the same model with each covariate as the outcome."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.checks.covariates import Covariate, Terms, column_of, covariates_of, refitted
from hdiv.checks.question import Answer, Question, regression, require_data
from hdiv.errors import InputError, listing
from hdiv.formula.terms import Term
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.sample.redundancy import first_spanned
from hdiv.sample.sample import Sample


def balance_test(result: Estimates, covariates: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    found_in_data = covariates_of(result, covariates, "balance_test")
    sample = require_data(result, "balance_test").sample
    tables, untested = {}, {}
    for covariate in found_in_data:
        outcome, rows = covariate.term, covariate.rows
        values = outcome.values()
        try:
            found = refitted(
                result, outcome._replace(values=values.view), _without(covariate), rows, _check_not_spanned
            )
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


def _without(covariate: Covariate) -> Terms:
    """The model without the controls that would predict it."""
    term, terms = covariate.term, covariate.terms
    left = [other for other in terms["controls"] if not _is_built_from(other, term.source, covariate.columns)]
    block = _other_levels(term, left)
    return {**terms, "controls": [other for other in left if other.name not in block]}


def _is_built_from(control: Term, source: str, columns: Sequence[str]) -> bool:
    """The covariate's other dummies, and a formula's powers and products of it, would all predict it."""
    if control.source == source or control.source in columns:
        return control.source == source
    return re.search(rf"(?<![\w.]){re.escape(column_of(source))}(?![\w.(])", control.source) is not None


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

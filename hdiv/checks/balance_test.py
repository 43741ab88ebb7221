"""Balance tests: the same model with each covariate as the outcome, and one test of all the covariates together."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.checks.covariates import Covariate, Terms, column_of, covariates_of, refitted
from hdiv.checks.leniency import left_out
from hdiv.checks.moments import net_moments
from hdiv.checks.question import Answer, Listing, Question, check_all_kept, is_iv, regression, require_data
from hdiv.errors import InputError, listing
from hdiv.first_stage.leave_out import SPARE_FOR_LEAST_SQUARES
from hdiv.formula.terms import Term, reusable
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.hypotheses import WaldTest
from hdiv.inference.live import Live
from hdiv.inference.moments import Moments
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.columns import as_columns
from hdiv.linalg.rank import independent, whitener
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.sample.matrix import standardise
from hdiv.sample.redundancy import first_spanned
from hdiv.sample.rows import UsedRows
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


def joint_balance_test(result: Estimates, covariates: str | Sequence[str] | None) -> WaldTest:
    """Hotelling's test that HᵀX has mean 0, for the covariates X net of the other controls.

    H is the instruments if they are few, and else the leave-out instrument. No first stage enters as a divisor, so the
    test holds however weak they are.
    """
    what = "joint_balance_test"
    found = list(covariates_of(result, covariates, what, together=True))
    if not found:
        raise InputError("No covariate varies in these rows. Name others.")
    terms, rows = found[0].terms, found[0].rows
    terms = {**terms, "controls": [reusable(term) for term in terms["controls"]]}
    held = {term.name: term for term in terms["controls"]}
    tested = [covariate._replace(term=held.get(covariate.term.name) or reusable(covariate.term)) for covariate in found]
    for covariate in tested:
        terms = _without(covariate._replace(terms=terms))
    live = require_data(refitted(result, terms["outcome"][0], terms, rows), what)
    check_all_kept(live, what)
    used = np.isin(rows.numbers, live.sample.rows)
    with single_threaded_blas():
        X = _net_basis(live, {each.term.name: each.term.values()[used] for each in tested}, rows.on(used))
        moments = _imbalance(live, X)
    sums, count = moments.sums.ravel(order="F"), moments.sums.size
    dof = moments.dof - count + 1
    if dof < 1 or len(independent(moments.cov)) < count:
        raise InputError(
            f"These covariates give {count} restrictions, which are too many to test at once, since the instruments "
            f"rest in effect on only {moments.dof + 1:.1f} {result.errors.unit}s. Test fewer, or use balance_test()."
        )
    statistic = float(sums @ np.linalg.solve(moments.cov, sums))
    f_statistic = statistic / count * (dof / moments.dof if np.isfinite(dof) else 1)
    name = f"Joint balance of {listing(each.term.name for each in tested)}"
    return WaldTest(name, statistic, count, student.f_p_value(f_statistic, count, dof), [], dof, f_statistic)


def _net_basis(live: Live, covariates: Mapping[str, Floats], rows: UsedRows) -> Floats:
    """An orthonormal basis of what the other controls leave of the covariates."""
    X = np.array(list(covariates.values()), float).T
    scaling = standardise(X, list(covariates), rows, live.sample.columns.effects)
    X = live.design.controls.residuals(np.delete(X, list(scaling.flat), axis=1), is_net=True)
    X = X[:, (X**2).mean(axis=0) > SPANNED_BELOW]
    if not X.size:
        raise InputError(f"The other controls and the effects span {listing(covariates)}. Name other covariates.")
    return X @ whitener(X.T @ X)


def _imbalance(live: Live, X: Floats) -> Moments:
    sample, controls = live.sample, live.design.controls
    if len(sample.instruments) <= len(sample.endogenous) + SPARE_FOR_LEAST_SQUARES:
        instruments, of_pairs = live.design.orthonormal_instruments[:], None
    elif len(sample.endogenous) == 1:
        of_pairs = left_out(live)
        instruments = of_pairs.instrument
    else:
        raise InputError(
            "With many instruments, joint_balance_test needs one endogenous regressor. Use balance_test()."
        )
    if not instruments.any():
        raise InputError("joint_balance_test has nothing to test, since the instruments predict nothing. Use others.")
    most_imbalanced = np.linalg.svd(instruments.T @ X).Vh[0]
    projection = controls.with_extra(instruments)
    residuals = projection.residuals(X, is_net=True)
    found = net_moments(as_columns(instruments), X, residuals, projection, sample.dependence, mix=most_imbalanced)
    if of_pairs is None:
        return found
    # Two rows' scores go together if covariates predict the regressor, which shapes the other's instrument.
    shared = X.T @ of_pairs.errors / controls.rows_left / np.linalg.norm(instruments)
    return replace(found, cov=found.cov + of_pairs.degrees * shared @ shared.T)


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
    table = balance_test(result, covariates, level)
    tables = {name: table.loc[name] if len(result.endogenous) > 1 else table for name in result.endogenous}
    why_blank = "A blank covariate could not be tested, as when it is constant or the controls span it."
    shown = [regression(f"Balance: effect of {name} on", own, why_blank) for name, own in tables.items()]
    return Answer({"balance": tables}, shown)


def _joint_answer(result: Estimates, covariates: Sequence[str], level: float) -> Answer:
    test = joint_balance_test(result, covariates)
    return Answer({"joint_balance": test}, [Listing("Tests", [("Balance", str(test))])])


QUESTION = Question(answer=_answer, suits=is_iv)
JOINT = Question(answer=_joint_answer, suits=is_iv)

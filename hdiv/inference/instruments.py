"""What a result says about its instruments: the first stage, the reduced form, balance, and weak-instrument sets."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hdiv.errors import InputError, listing, suggest
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.inference.evidence import ClassicalMoments, Coefficients, Evidence, Live
from hdiv.inference.expressions import respelt
from hdiv.validation import Names, checked, one_of

TESTS = ("ar", "clr")


def first_stage(result: Estimates, target: str | None, level: float) -> pd.DataFrame:
    found = _coefficients(result, "first_stage")
    names = result.endogenous if target is None else [result.endogenous[_place(result, target)]]
    tables = {name: _table(result, found, 1 + result.endogenous.index(name), level) for name in names}
    return tables[names[0]] if len(names) == 1 else pd.concat(tables, names=["regressor"])


def reduced_form(result: Estimates, level: float) -> pd.DataFrame:
    return _table(result, _coefficients(result, "reduced_form"), 0, level)


def residuals(result: Estimates) -> pd.Series:
    rows = live(result, "residuals")
    slopes = result.with_targets(result.endogenous).params[list(result.endogenous)]
    if slopes.isna().any():
        raise InputError(f"There are no residuals, since {listing(slopes.index[slopes.isna()])} is not identified.")
    return rows.residuals(slopes.to_numpy(), result.diagnostics.selected_controls)


def fitted_instrument(result: Estimates) -> pd.DataFrame:
    require_instruments(result, "fitted_instrument")
    return live(result, "fitted_instrument").fitted_instrument()


def balance_test(result: Estimates, covariates: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    require_instruments(result, "balance_test")
    names = None if covariates is None else checked("covariates", Names, covariates)
    return live(result, "balance_test").balance(names, level)


def weak_iv_set(
    result: Estimates, level: float, target: str | None = None, test: str | None = None
) -> list[tuple[float, float]]:
    require_instruments(result, "weak_iv_set")
    test = None if test is None else one_of("test", test, TESTS)
    return _weak_iv_set(result, level, _place(result, target), test)


def require_instruments(result: Estimates, what: str) -> None:
    if not result.is_iv:
        raise InputError(
            f"{what} needs an IV method and an endogenous regressor; this result has method={result.method!r} and "
            f"{len(result.endogenous)} endogenous regressors."
        )


def live(result: Estimates, what: str) -> Live:
    if result.live is None:
        raise InputError(f"{what} needs the data, and a saved result holds none. Fit the model again.")
    return result.live


def _weak_iv_set(result: Estimates, level: float, place: int, test: str | None) -> list[tuple[float, float]]:
    from hdiv.inference.cue import robust_set
    from hdiv.inference.weak_iv import classical_set, confidence_set

    if (prepared := result.score_moments) is not None and prepared.answers(test, len(result.instruments)):
        return confidence_set(prepared, level)
    source = result.live or result.evidence or Evidence()
    moments = (source.leave_out if test is None else None) or source.joint
    if moments is None:
        raise _not_saved("this set", "weak_iv_set() with the same test", "--weak-iv-test")
    if not isinstance(moments, ClassicalMoments):
        return robust_set(moments, place, level, test == "clr")
    if moments.are_many:
        warnings.warn(
            f"With {moments.instruments:,} instruments for {result.nobs:,} rows, test={test!r} rejects too often. The "
            "default test allows for many instruments.",
            stacklevel=4,
        )
    return classical_set(moments, place, level, test == "clr")


def _place(result: Estimates, target: Any) -> int:
    """Among the endogenous regressors. With no `target`, the only one, or the only one that the result reports."""
    names = result.endogenous
    if target is None:
        reported = [name for name in names if name in result.targets]
        if len(names) > 1 and len(reported) != 1:
            raise InputError(f"With {len(names)} endogenous regressors, name one as target=: {listing(names)}.")
        return names.index(reported[0]) if reported else 0
    if not isinstance(target, str) or (name := respelt(target, names)) not in names:
        hint = suggest(str(target), names) or f" They are {listing(names)}."
        raise InputError(f"target must be one of the fit's endogenous regressors, not {target!r}.{hint}")
    return names.index(name)


def _coefficients(result: Estimates, what: str) -> Coefficients:
    require_instruments(result, what)
    found = (result.live or result.evidence or Evidence()).coefficients
    if found is None:
        raise _not_saved("the instruments' coefficients", f"{what}()", "--first-stage")
    return found


def _not_saved(what: str, call: str, flag: str) -> InputError:
    return InputError(
        f"This saved result lacks {what}, and holds no data to work from. Fit the model again, and call {call} or "
        f"pass {flag}. A large fit saves only what it was asked for."
    )


def _table(result: Estimates, found: Coefficients, column: int, level: float) -> pd.DataFrame:
    estimate = pd.Series(found.estimates[:, column], pd.Index(result.instruments, name="instrument"))
    return student.table(estimate, found.std_errors[:, column], found.dof, level)

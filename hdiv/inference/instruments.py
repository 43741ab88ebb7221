"""What a result says about its instruments: the first stage, the reduced form, balance, and weak-instrument sets."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from hdiv.errors import InputError, listing, suggest
from hdiv.inference import student
from hdiv.inference.evidence import ClassicalMoments, Coefficients, Evidence, Live
from hdiv.inference.expressions import respelt
from hdiv.validation import Names, check_level, checked, one_of

if TYPE_CHECKING:
    from hdiv.fitting.result import Result

TESTS = ("ar", "clr")


class InstrumentMethods:
    """A base class of `Result`."""

    @property
    def __result(self) -> "Result":
        return cast("Result", self)

    def first_stage(self, target: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The least-squares regression of an endogenous regressor on all the instruments and the controls.

        Returns:
            A DataFrame with a row for each instrument, and the columns `estimate`, `std_error`, `tstat`, `p_value`,
            `lower` and `upper`. With several regressors and no `target`, the index is (regressor, instrument).

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), "y ~ x_air + [price ~ z_own_one]", method="2sls")
            >>> ratio = result.reduced_form().estimate / result.first_stage().estimate
            >>> bool(abs(ratio["z_own_one"] - result.params["price"]) < 1e-10)
            True
        """
        result = self.__result
        found = _coefficients(result, "first_stage")
        names = result.endogenous if target is None else [result.endogenous[_place(result, target)]]
        level = check_level(level)
        tables = {name: _table(result, found, 1 + result.endogenous.index(name), level) for name in names}
        return tables[names[0]] if len(names) == 1 else pd.concat(tables, names=["regressor"])

    def reduced_form(self, level: float = 0.95) -> pd.DataFrame:
        """The least-squares regression of the outcome on all the instruments and the controls.

        Returns:
            A DataFrame with a row for each instrument, and the columns of `first_stage`.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> result.reduced_form().shape
            (10, 6)
        """
        return _table(self.__result, _coefficients(self.__result, "reduced_form"), 0, check_level(level))

    def residuals(self) -> pd.Series:
        """The outcome less the endogenous regressors' estimated effects, net of the controls and absorbed effects.

        Returns:
            A Series in the outcome's units, with the data's own index and NaN in the rows that were not used.

        Examples:
            >>> import hdiv
            >>> cars = hdiv.cars.baseline_data()
            >>> cars["quality"] = hdiv.fit(cars, **hdiv.cars.ROLES, method="2sls").residuals()
            >>> bool(abs(cars.quality.corr(cars.x_air)) < 1e-10)
            True
        """
        from hdiv.inference.hypotheses import with_targets

        result = self.__result
        rows = live(result, "residuals")
        slopes = with_targets(result, result.endogenous).params[list(result.endogenous)]
        if slopes.isna().any():
            raise InputError(f"There are no residuals, since {listing(slopes.index[slopes.isna()])} is not identified.")
        return rows.residuals(slopes.to_numpy(), result.diagnostics.selected_controls)

    def fitted_instrument(self) -> pd.DataFrame:
        """What the instruments predict of each endogenous regressor, net of the controls and absorbed effects.

        Where the method leaves out each row or cluster in turn, so does this. For judges it is the leave-out leniency.

        Returns:
            A DataFrame with a column for each endogenous regressor, in its units, and the rows of `residuals`.

        Examples:
            >>> import hdiv
            >>> hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="ujive").fitted_instrument().shape
            (2217, 1)
        """
        require_instruments(self.__result, "fitted_instrument")
        return live(self.__result, "fitted_instrument").fitted_instrument()

    def balance_test(self, covariates: str | Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Fit the same model with each covariate as the outcome, and with that covariate left out of the controls.

        Args:
            covariates: Columns of the data or patterns, whether they are controls or not. By default the controls.

        Returns:
            A DataFrame with a row for each covariate, the columns of `first_stage`, and the covariate's `mean` and
            `nobs`. With several endogenous regressors, the index is (regressor, covariate).

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), **hdiv.cars.ROLES, method="2sls")
            >>> list(result.balance_test(["x_air", "x_space"]).index)
            ['x_air', 'x_space']
        """
        require_instruments(self.__result, "balance_test")
        names = None if covariates is None else checked("covariates", Names, covariates)
        return live(self.__result, "balance_test").balance(names, check_level(level))

    def weak_iv_set(
        self, level: float = 0.95, target: str | None = None, test: str | None = None
    ) -> list[tuple[float, float]]:
        """A confidence set for one endogenous regressor's coefficient, which holds however weak the instruments.

        Args:
            target: The regressor, if there are several.
            test: "ar" for Anderson and Rubin's, or "clr" for the conditional likelihood ratio. By default it is
                Anderson and Rubin's for up to ten instruments, and for more the score of the leave-out instrument.

        Returns:
            The set's intervals in order, each as (lower, upper). An end may be infinite. The list is empty if the data
            reject every value, which suggests an invalid instrument.

        Examples:
            >>> import hdiv
            >>> result = hdiv.fit(hdiv.cars.baseline_data(), "y ~ x_air + [price ~ z_own_one]", method="2sls")
            >>> ((lower, upper),) = result.weak_iv_set()
            >>> bool(lower < result.params["price"] < upper)
            True
        """
        result = self.__result
        level = check_level(level)
        require_instruments(result, "weak_iv_set")
        test = None if test is None else one_of("test", test, TESTS)
        return _weak_iv_set(result, level, _place(result, target), test)

    def _for_saving(self) -> Evidence | None:
        result = self.__result
        return result._evidence if result._live is None else result._live.evidence()


def require_instruments(result: "Result", what: str) -> None:
    if not result.endogenous or not result.instruments:
        raise InputError(
            f"{what} needs an IV method and an endogenous regressor; this result has method={result.method!r} and "
            f"{len(result.endogenous)} endogenous regressors."
        )


def live(result: "Result", what: str) -> Live:
    if result._live is None:
        raise InputError(f"{what} needs the data, and a saved result holds none. Fit the model again.")
    return result._live


def _weak_iv_set(result: "Result", level: float, place: int, test: str | None) -> list[tuple[float, float]]:
    from hdiv.inference.cue import robust_set
    from hdiv.inference.weak_iv import classical_set, confidence_set

    if (prepared := result._score_moments) is not None and prepared.answers(test, len(result.instruments)):
        return confidence_set(prepared, level)
    source = result._live or result._evidence or Evidence()
    moments = (source.leave_out if test is None else None) or source.joint
    if moments is None:
        raise _not_saved("this set", "weak_iv_set() with the same test", "--weak-iv-test")
    if not isinstance(moments, ClassicalMoments):
        return robust_set(moments, place, level, test == "clr")
    if moments.are_many:
        warnings.warn(
            f"With {moments.instruments:,} instruments for {result.nobs:,} rows, test={test!r} rejects too often. The "
            "default test allows for many instruments.",
            stacklevel=3,
        )
    return classical_set(moments, place, level, test == "clr")


def _place(result: "Result", target: Any) -> int:
    """Among the endogenous regressors. With no `target`, the only one, or the only one that the result reports."""
    names = result.endogenous
    if target is None:
        reported = [name for name in names if name in result.split_estimates.columns]
        if len(names) > 1 and len(reported) != 1:
            raise InputError(f"With {len(names)} endogenous regressors, name one as target=: {listing(names)}.")
        return names.index(reported[0]) if reported else 0
    if not isinstance(target, str) or (name := respelt(target, names)) not in names:
        hint = suggest(str(target), names) or f" They are {listing(names)}."
        raise InputError(f"target must be one of the fit's endogenous regressors, not {target!r}.{hint}")
    return names.index(name)


def _coefficients(result: "Result", what: str) -> Coefficients:
    require_instruments(result, what)
    found = (result._live or result._evidence or Evidence()).coefficients
    if found is None:
        raise _not_saved("the instruments' coefficients", f"{what}()", "--first-stage")
    return found


def _not_saved(what: str, call: str, flag: str) -> InputError:
    return InputError(
        f"This saved result lacks {what}, and holds no data to work from. Fit the model again, and call {call} or "
        f"pass {flag}. A large fit saves only what it was asked for."
    )


def _table(result: "Result", found: Coefficients, column: int, level: float) -> pd.DataFrame:
    estimate = found.estimates[:, column]
    std_error = found.std_errors[:, column]
    with np.errstate(divide="ignore", invalid="ignore"):
        tstat = estimate / std_error
    margin = student.quantile(level, found.dof) * std_error
    columns = {
        "estimate": estimate,
        "std_error": std_error,
        "tstat": tstat,
        "p_value": student.p_value(tstat, found.dof),
        "lower": estimate - margin,
        "upper": estimate + margin,
    }
    return pd.DataFrame(columns, pd.Index(result.instruments, name="instrument"))

"""The desparsified IV Lasso with scikit-learn's conventions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec, Tuning
from hdiv.linalg.rank import independent
from hdiv.pipeline.store import open_store
from hdiv.sample.sample import Sample


class DesparsifiedIVLasso(RegressorMixin, BaseEstimator):
    """A column in both X and Z is a control, one in X alone is endogenous, and one in Z alone is an instrument.

    Columns are matched by name where both have names, and by value otherwise. The arguments are those of
    `hdiv.fit`, with `random_state` for its seed.

    Attributes:
        coef_: The desparsified estimate of each column of X: 0 for a dropped column, NaN if not identified.
        intercept_: What makes the mean residual 0. It is NaN if a coefficient is.
        result_: The `hdiv.Result`, with standard errors, intervals and warnings.

    Examples:
        >>> import hdiv
        >>> cars = hdiv.cars.baseline_data()
        >>> X = cars.filter(regex="^(price|x_)")
        >>> Z = cars.filter(regex="^(x_|z_)")
        >>> model = hdiv.DesparsifiedIVLasso(method="2sls").fit(X, cars.y, Z=Z)
        >>> model.result_.endogenous, round(float(model.coef_[0]), 3)
        (('price',), -0.136)
    """

    def __init__(
        self,
        method: str = "refit",
        *,
        splits: int = 15,
        random_state: Any = 0,
        standardize: bool = True,
        tuning: Tuning | Mapping[str, Any] | None = None,
        cov: str = "robust",
        keep: Any = None,
        n_jobs: int | None = None,
        cache: str | None = None,
    ) -> None:
        self.method = method
        self.splits = splits
        self.random_state = random_state
        self.standardize = standardize
        self.tuning = tuning
        self.cov = cov
        self.keep = keep
        self.n_jobs = n_jobs
        self.cache = cache

    def fit(
        self, X: Any, y: Any, Z: Any = None, *, sample_weight: Any = None, groups: Any = None
    ) -> "DesparsifiedIVLasso":
        """Without Z nothing is endogenous. `sample_weight` holds analytic weights, and `groups` cluster labels.

        As in `hdiv.fit`, rows with missing values are dropped and counted in `result_.n_missing`.

        Returns:
            The estimator, fitted.
        """
        index = _common_index(X=X, y=y, Z=Z, sample_weight=sample_weight, groups=groups)
        regressors = self._columns(X)
        controls, instruments = (list(regressors), {}) if Z is None else _divide(regressors, X, Z)
        extras = {"y": column_or_1d(y, warn=True), "weight": sample_weight, "cluster": groups}
        names = {role: _unused(role, {*regressors, *instruments}) for role, v in extras.items() if v is not None}
        seed = self.random_state
        spec = Spec.of(
            outcome=names["y"],
            endogenous=[name for name in regressors if name not in controls],
            controls=controls,
            instruments=list(instruments),
            targets="all",
            seed=seed if isinstance(seed, int | np.integer) else int(check_random_state(seed).randint(2**31 - 1)),
            weights=names.get("weight"),
            cluster=names.get("cluster"),
            **{name: getattr(self, name) for name in ("method", "splits", "standardize", "tuning", "cov", "keep")},
        )
        data = pd.DataFrame(regressors | instruments | {name: np.asarray(extras[r]) for r, name in names.items()})
        data = data if index is None else data.set_axis(index)
        analysis = Analysis.from_data(data, spec, open_store(self.cache))
        self.result_ = analysis.run(self.n_jobs)
        self.coef_, self.intercept_ = _line(self.result_, analysis.sample, list(regressors))
        self._solution = self.coef_, self.intercept_
        if np.isnan(self.coef_).any() and (redundant := _redundant(analysis, list(regressors), self.coef_)):
            # Collinear columns have many solutions, which all predict alike. One of them does without the redundant.
            reduced = Analysis.from_data(data.assign(**data[redundant] * 0), spec, analysis.store)
            self._solution = _line(reduced.run(self.n_jobs), reduced.sample, list(regressors), zero=redundant)
        self._regressors = list(regressors)
        return self

    def predict(self, X: Any) -> Floats:
        """The structural function, which is not the best predictor of y.

        Returns:
            X·coef_ + intercept_, for each row of X. Collinear columns, such as a full block of dummies, have no
            coefficients of their own, and predict as they would without the last of them.

        Raises:
            InputError: The instruments do not identify a coefficient.
        """
        check_is_fitted(self)
        slopes, intercept = self._solution
        if lost := [name for name, slope in zip(self._regressors, slopes, strict=True) if np.isnan(slope)]:
            raise InputError(f"Cannot predict, since nothing identifies {listing(lost)}. See result_.warnings for why.")
        return validate_data(self, X, reset=False) @ slopes + intercept

    def _columns(self, X: Any) -> dict[str, Floats]:
        names = _names(X, "x")
        try:
            values = validate_data(self, X, ensure_all_finite=False, dtype=float)
        except ValueError as error:
            raise InputError(f"X must be a table of numbers; hdiv.fit also takes text. {error}") from error
        return dict(zip(names or (f"x{j}" for j in range(values.shape[1])), values.T, strict=True))


def _line(result: Result, sample: Sample, names: list[str], zero: Sequence[str] = ()) -> tuple[Floats, float]:
    """The slope of each column of X, and the intercept."""
    slopes = result.params.drop(list(zero), errors="ignore").reindex(names, fill_value=0.0)
    return slopes.to_numpy(), float(sample.y_mean - sample.x_mean @ slopes[list(sample.regressors)].to_numpy())


def _redundant(analysis: Analysis, names: list[str], slopes: Floats) -> list[str]:
    """Of the columns without an estimate, those that earlier ones span. The controls come first."""
    sample, spec = analysis.sample, analysis.spec
    lost = {name for name, slope in zip(names, slopes, strict=True) if np.isnan(slope) or name in sample.dropped}
    ordered = [name for name in (*spec.controls, *spec.endogenous) if name in lost]
    values = analysis.data[ordered].to_numpy()[sample.rows]
    centred = (values - values.mean(axis=0)) * (np.ptp(values, axis=0) > 0)
    return np.delete(ordered, independent(centred.T @ centred)).tolist()


def _divide(regressors: dict[str, Floats], X: Any, Z: Any) -> tuple[list[str], dict[str, Any]]:
    """The names of the controls, and the excluded instruments."""
    names = _names(Z, "z")
    values = np.asarray(Z)
    by_name = bool(names and _names(X, "x"))
    by_value = {(column + 0.0).tobytes(): name for name, column in reversed(regressors.items())}
    shared = set()
    instruments = {}
    for j, column in enumerate(values.reshape(len(values), -1).T):
        name = names[j] if names else f"z{j}"
        key = (pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float, na_value=np.nan) + 0.0).tobytes()
        if by_name and name in regressors and (regressors[name] + 0.0).tobytes() != key:
            raise InputError(f"X and Z both have a column {name!r}, with different values. Rename one.")
        if key in by_value:
            shared.add(key)
        else:
            instruments[_unused(name, {*regressors})] = column
    return [name for name, column in regressors.items() if (column + 0.0).tobytes() in shared], instruments


def _names(table: Any, label: str) -> list[str]:
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    if not all(isinstance(name, str) for name in names):
        return []
    if repeated := [name for name in set(names) if names.count(name) > 1]:
        raise InputError(f"{label.upper()} has several columns named {repeated[0]!r}. Rename the duplicates.")
    return [name.strip() for name in names]


def _unused(name: str, taken: set[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _rows(value: Any) -> int:
    shape = value.shape if hasattr(value, "shape") else np.asarray(value).shape
    return shape[0] if shape else 0


def _common_index(**given: Any) -> pd.Index | None:
    """Checks that the arguments have the same rows, and gives their pandas index if any has one."""
    if given["y"] is None:
        raise InputError("DesparsifiedIVLasso requires y to be passed, but the target y is None.")
    lengths = {name: _rows(value) for name, value in given.items() if value is not None}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The numbers of rows differ: {', '.join(f'{n} has {k}' for n, k in lengths.items())}.")
    for name in ("sample_weight", "groups"):
        if given[name] is not None and np.asarray(given[name]).ndim != 1:
            raise InputError(f"{name} must hold one value for each row, not a table.")
    indexes = [(name, value.index) for name, value in given.items() if isinstance(value, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise InputError(f"{indexes[0][0]} and {name} have different pandas indexes. Align them, or pass arrays.")
    return indexes[0][1] if indexes else None

"""Inference on a function g(β) of the coefficients, by the delta method."""

from typing import TYPE_CHECKING

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, Notice, listing
from hdiv.infer import student
from hdiv.infer.expressions import Dual, Expression
from hdiv.infer.linear import LinearCombination, known_names, least_variances, with_targets
from hdiv.infer.pooling import pool
from hdiv.validation import check_level

if TYPE_CHECKING:
    from hdiv.result import Result


def nlcom(result: "Result", text: str, level: float = 0.95) -> LinearCombination:
    """g(β̂) and ∇gᵀΩ̂∇g in each split, pooled by the median as coefficients are."""
    level = check_level(level)
    if not isinstance(text, str):
        raise InputError(f"nlcom takes text such as 'd1 / (1 - d2)', not {text!r:.80}.")
    expression = Expression(text, known_names(result))
    result = with_targets(result, expression.names)
    points, covs = by_split(result, expression.names)
    found = expression.at(points)
    estimate, std_error = pooled(found, covs, _floor(result, expression.names, found))
    dof = float(result.dof[expression.names].min())
    warnings = []
    if lost := [name for name in expression.names if np.isnan(result.params[name])]:
        message = f"'{expression.title}' cannot be estimated, since {listing(lost)} is not identified."
        warnings.append(Notice("not_identified", message))
        estimate = std_error = np.nan
    elif not std_error > 0:
        at = ", ".join(f"{name} = {result.params[name]:.4g}" for name in expression.names)
        fault = "does not vary with the coefficients" if std_error == 0 else "is not defined, or has no finite slope,"
        raise InputError(f"'{expression.title}' {fault} at the estimates ({at}).")
    elif any(_may_be_zero(pole, covs, level, dof) for pole in found.poles):
        message = (
            f"In '{expression.title}', a divisor or the argument of a power, log, sqrt or abs cannot be told from 0. "
            "The delta method fails there, so the interval may undercover. Test a linear form with lincom: "
            "a / b = 2 is a - 2*b = 0."
        )
        warnings.append(Notice("unstable_function", message))
    return LinearCombination.of(expression.title, estimate, std_error, expression.value, dof, level, warnings)


def by_split(result: "Result", names: list[str]) -> tuple[Floats, Floats]:
    """The estimates of these targets (splits × names), and their covariances (splits × names × names)."""
    columns = result.split_estimates.columns.get_indexer(names)
    return result.split_estimates.to_numpy()[:, columns], result._split_covs[:, columns][:, :, columns]


def _floor(result: "Result", names: list[str], function: Dual) -> Floats | None:
    weights = np.zeros((result.splits, 1, len(result.params)))
    weights[:, 0, result.params.index.get_indexer(names)] = np.nan_to_num(function.gradient, posinf=0, neginf=0)
    return least_variances(result, weights)


def pooled(function: Dual, covs: Floats, floor: Floats | None = None) -> tuple[float, float]:
    """The estimate and its standard error. A split in which the function is undefined counts as failed."""
    gradient = np.broadcast_to(function.gradient, covs.shape[:2])
    with np.errstate(all="ignore"):
        variances = np.einsum("si,sij,sj->s", gradient, np.nan_to_num(covs), gradient)[:, None]
        variances = variances if floor is None else np.maximum(variances, floor)
        usable = np.isfinite(function.value) & np.isfinite(variances) & (variances >= 0)
        estimate, std_error = pool(np.where(usable, function.value, np.nan), np.where(usable, variances, np.nan))
    return estimate.item(), std_error.item()


def _may_be_zero(pole: Dual, covs: Floats, level: float, dof: float) -> bool:
    estimate, std_error = pooled(pole, covs)
    return bool(abs(estimate) < student.quantile(level, dof) * std_error)

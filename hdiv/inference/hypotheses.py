"""Inference on combinations aᵀβ (the paper's section 3.4) and on functions g(β), and joint tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdiv.arrays import Floats, divisor
from hdiv.errors import InputError, Notice, listing
from hdiv.inference import student
from hdiv.inference.diagnostics import ChiSquareTest
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import Dual, Equation, Expression
from hdiv.inference.pooling import pool, pool_with_cov
from hdiv.inference.restrictions import as_matrix, equations_of, known_names, with_values
from hdiv.validation import check_level

SPREAD_LIMIT = 3.0
"""The theorem bounds ‖a‖₁/‖a‖₂ by a constant that it does not name. Ours admits nine equal terms."""
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class LinearCombination:
    """An estimate of aᵀβ, or from `nlcom` of g(β). `p_value` tests that it equals `value`."""

    name: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    level: float
    value: float
    p_value: float
    dof: float
    warnings: list[Notice]

    @classmethod
    def of(
        cls,
        name: str,
        estimate: float,
        std_error: float,
        value: float,
        dof: float,
        level: float,
        warnings: list[Notice],
    ) -> "LinearCombination":
        """With the interval and the p-value that t gives."""
        tested = student.tested(estimate, std_error, dof, level, value)
        numbers = {column: float(found) for column, found in tested.items() if column != "tstat"}
        return cls(name=name, level=level, value=value, dof=dof, warnings=warnings, **numbers)

    def __str__(self) -> str:
        line = (
            f"{self.name}: {self.estimate:.4g} (std. error {self.std_error:.4g}), {100 * self.level:g}% interval "
            f"[{self.lower:.4g}, {self.upper:.4g}], p = {self.p_value:.3g} against {self.value:g}"
        )
        return "\n".join([line, *map(str, self.warnings)])


@dataclass(frozen=True)
class WaldTest(ChiSquareTest):
    """`p_value` refers `f_statistic` to F(df, dof). Where `dof` is infinite, that is `statistic` against χ²(df)."""

    warnings: list[Notice]
    dof: float
    f_statistic: float

    def __str__(self) -> str:
        line = super().__str__()
        if np.isfinite(self.dof):
            line = f"{self.name}: F({self.df}, {round(self.dof, 1):g}) = {self.f_statistic:.4g}, p = {self.p_value:.3g}"
        return "\n".join([line, *map(str, self.warnings)])


def lincom(result: Estimates, combination: Any, level: float = 0.95) -> LinearCombination:
    """aᵀβ̂ and aᵀΩ̂a in each split, pooled by the median."""
    level = check_level(level)
    equations = equations_of(result, combination)
    if len(equations) != 1:
        raise InputError(f"lincom takes one combination, not {len(equations)}. Test several with wald_test.")
    (equation,) = equations
    result, R = as_matrix(result, equations)
    estimates, cov = pool_combinations(result, R)
    estimate = estimates[0] + equation.offset
    warnings = _spread_notices(result, equations, R)
    if np.isnan(estimate):
        warnings.append(Notice("not_identified", _why_unidentified(result, equation)))
    dof = least_dof(result, R)
    return LinearCombination.of(equation.left_side, estimate, np.sqrt(cov[0, 0]), equation.value, dof, level, warnings)


def nlcom(result: Estimates, text: str, level: float = 0.95) -> LinearCombination:
    """g(β̂) and ∇gᵀΩ̂∇g in each split, pooled by the median as coefficients are."""
    level = check_level(level)
    if not isinstance(text, str):
        raise InputError(f"nlcom takes text such as 'd1 / (1 - d2)', not {text!r:.80}.")
    expression = Expression(text, known_names(result))
    result = result.with_targets(expression.names)
    points, covs = by_split(result, expression.names)
    found = expression.at(points)
    estimate, std_error = _pooled_function(found, covs, _floor(result, expression.names, found))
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


def wald_test(result: Estimates, restrictions: Any, value: Any = None) -> WaldTest:
    """(Rβ̂ - value)ᵀ V⁻¹ (Rβ̂ - value) against F, where Rβ̂ and V are pooled as coefficients are.

    A sandwich with η degrees of freedom makes the statistic W of q restrictions Hotelling's T², so that
    W(η − q + 1)/(ηq) is F(q, η − q + 1). Of several V, the test that rejects least counts.
    """
    equations = with_values(result, restrictions, value)
    result, R = as_matrix(result, equations)
    estimates, cov = pool_combinations(result, R)
    for equation, estimate in zip(equations, estimates, strict=True):
        if np.isnan(estimate):
            raise InputError(f"{_why_unidentified(result, equation)} Leave that restriction out.")
    weighted = _in_standard_errors(result, R)
    if (row := _first_dependent(weighted @ weighted.T)) is not None:
        raise InputError(
            f"The restrictions are rank-deficient: number {row + 1}, '{equations[row]}', repeats, combines "
            "or contradicts those before it. Remove it."
        )
    tested = ", ".join(map(str, equations)) if len(equations) <= 4 else f"{len(equations)} restrictions"
    gaps = estimates - [equation.value - equation.offset for equation in equations]
    warnings = [*_spread_notices(result, equations, R), *_unadjusted_notices(result, R)]
    count = len(R)
    tests = []
    for matrix, dof, shrinkage in _references(result, equations, R, cov):
        scale = np.sqrt(np.diag(matrix))
        statistic = float(gaps / scale @ np.linalg.solve(matrix / np.outer(scale, scale), gaps / scale))
        f_statistic = statistic / count * shrinkage
        p_value = student.f_p_value(f_statistic, count, dof)
        tests.append(WaldTest(f"Wald test of {tested}", statistic, count, p_value, warnings, dof, f_statistic))
    return max(tests, key=lambda test: (test.p_value, -test.statistic))


def _references(
    result: Estimates, equations: list[Equation], R: Floats, cov: Floats
) -> list[tuple[Floats, float, float]]:
    """Each covariance to test by, with the second degrees of freedom of F, and the factor (η − q + 1)/η.

    The two-way V₁ + V₂ − V₁₂ is often near singular by chance, so V₁ and V₂ must reject too (MacKinnon, Nielsen and
    Webb 2024). Where it is not positive definite they decide alone.
    """
    count = len(R)
    if count == 1 or result.concentration is None:
        _check_regular(result, equations, cov)
        return [(cov, least_dof(result, R), 1.0)]
    matrices = [cov]
    if result.split_two_way is not None:
        matrices = [_pooled(result, R, result.split_two_way[:, part])[1] for part in range(3)]
    for matrix in matrices[:2]:
        _check_regular(result, equations, matrix)
    dofs = result.concentration.wishart_dofs(R, result.live.weights if result.live else None)
    if not (least := float(dofs.min())) >= count:
        raise InputError(
            f"These {count} restrictions are too many to test at once, since their estimates rest in effect on only "
            f"{least + 1:.1f} {result.errors.unit}s. Test fewer, or use romano_wolf()."
        )
    by_matrix = [*dofs, least] if len(dofs) == len(matrices) - 1 else [least] * len(matrices)
    return [
        (matrix, float(dof - count + 1), float((dof - count + 1) / dof))
        for matrix, dof in zip(matrices, by_matrix, strict=True)
        if _first_dependent(matrix) is None
    ]


def _check_regular(result: Estimates, equations: list[Equation], cov: Floats) -> None:
    # A mean over splits can have full rank where no split's covariance has.
    units = min([result.nobs, *result.n_clusters.values()])
    if (row := units - 1 if len(cov) >= units else _first_dependent(cov)) is not None:
        raise InputError(
            f"The covariance of the restrictions is singular from number {row + 1}, '{equations[row]}'. With "
            f"{units} {'clusters' if result.n_clusters else 'rows'}, test fewer at once, or use romano_wolf()."
        )


def _unadjusted_notices(result: Estimates, R: Floats) -> list[Notice]:
    if len(R) == 1 or result.concentration is not None or not result.n_clusters:
        return []
    message = "This result was saved without what allows for few clusters, so the test may reject too often. Fit again."
    return [Notice("few_clusters", message)]


def _in_standard_errors(result: Estimates, R: Floats) -> Floats:
    """Weights that do not depend on the columns' units."""
    return R * result.std_errors.fillna(0).to_numpy()


def _first_dependent(gram: Floats) -> int | None:
    """The first row of a Gram matrix that the rows before it span."""
    left = gram.copy()
    for row in range(len(gram)):
        if not left[row, row] > _RANK_TOLERANCE * gram[row, row]:
            return row
        left[row:, row:] -= np.outer(left[row:, row], left[row, row:] / left[row, row])
    return None


def _spread_notices(result: Estimates, equations: list[Equation], R: Floats) -> list[Notice]:
    if not result.selects:
        return []
    weighted = _in_standard_errors(result, R)
    return [
        Notice(
            "diffuse_combination",
            f"'{equation.left_side}' is spread over many coefficients (‖a‖₁/‖a‖₂ = {l1 / l2:.1f}, in standard "
            "errors). Their small biases can add up, so its interval may undercover.",
        )
        for equation, l1, l2 in zip(equations, np.abs(weighted).sum(1), np.linalg.norm(weighted, axis=1), strict=True)
        if l1 > SPREAD_LIMIT * l2
    ]


def _why_unidentified(result: Estimates, equation: Equation) -> str:
    failed = result.split_estimates[list(equation.weights)].isna().any()
    cause = f"{listing(failed.index[failed])} is not identified" if failed.any() else "its variance is negative"
    return f"'{equation.left_side}' cannot be estimated, since {cause}."


# Pooling combinations and functions over splits


def least_dof(result: Estimates, R: Floats) -> float:
    """The fewest degrees of freedom among the targets that Rβ uses."""
    return float(result.dof[R.any(axis=0)].min())


def pool_combinations(result: Estimates, R: Floats) -> tuple[Floats, Floats]:
    """The pooled estimate and covariance of Rβ. A row is NaN in a split only if a target that it uses is."""
    return _pooled(result, R, result.split_covs, _least_variances(result, R))


def _least_variances(result: Estimates, weights: Floats) -> Floats | None:
    """By split, the larger one-way variance of each combination, under two ways of clustering.

    `weights` is combinations by targets, or that for each split. A single coefficient keeps its method's own floor.
    """
    if result.split_two_way is None:
        return None
    one_way = np.nan_to_num(result.split_two_way[:, :2]).swapaxes(0, 1)
    return ((weights @ one_way) * weights).sum(axis=-1).max(axis=0) * (np.count_nonzero(weights, axis=-1) > 1)


def _pooled(result: Estimates, R: Floats, split_covs: Floats, floor: Floats | None = None) -> tuple[Floats, Floats]:
    used = R.any(axis=0)
    R, by_target = R[:, used], result.split_estimates.to_numpy()[:, used]
    covs = R @ np.nan_to_num(split_covs[:, used][:, :, used]) @ R.T
    estimates = np.nan_to_num(by_target) @ R.T
    covs = covs if floor is None else _floored(covs, floor)
    # The paper's classical covariance need not be positive semidefinite.
    failed = (np.isnan(by_target) @ (R != 0).T) | (np.einsum("sii->si", covs) < 0)
    covs[failed[:, :, None] | failed[:, None, :]] = np.nan
    return pool_with_cov(np.where(failed, np.nan, estimates), covs)


def _floored(covs: Floats, floor: Floats) -> Floats:
    """With each variance raised to its floor. Correlations are kept, unless a variance was near 0 and says nothing."""
    variances = np.einsum("sii->si", covs)
    scale = np.sqrt(np.clip(floor / divisor(variances), 1, 2))
    raised = covs * scale[:, :, None] * scale[:, None, :]
    np.einsum("sii->si", raised)[:] = np.maximum(variances, floor)
    return raised


def by_split(result: Estimates, names: list[str]) -> tuple[Floats, Floats]:
    """The estimates of these targets (splits × names), and their covariances (splits × names × names)."""
    columns = result.targets.get_indexer(names)
    return result.split_estimates.to_numpy()[:, columns], result.split_covs[:, columns][:, :, columns]


def _floor(result: Estimates, names: list[str], function: Dual) -> Floats | None:
    weights = np.zeros((result.splits, 1, len(result.params)))
    weights[:, 0, result.params.index.get_indexer(names)] = np.nan_to_num(function.gradient, posinf=0, neginf=0)
    return _least_variances(result, weights)


def _pooled_function(function: Dual, covs: Floats, floor: Floats | None = None) -> tuple[float, float]:
    """The estimate and its standard error. A split in which the function is undefined counts as failed."""
    gradient = np.broadcast_to(function.gradient, covs.shape[:2])
    with np.errstate(all="ignore"):
        variances = np.einsum("si,sij,sj->s", gradient, np.nan_to_num(covs), gradient)[:, None]
        variances = variances if floor is None else np.maximum(variances, floor)
        usable = np.isfinite(function.value) & np.isfinite(variances) & (variances >= 0)
        estimate, std_error = pool(np.where(usable, function.value, np.nan), np.where(usable, variances, np.nan))
    return estimate.item(), std_error.item()


def _may_be_zero(pole: Dual, covs: Floats, level: float, dof: float) -> bool:
    estimate, std_error = _pooled_function(pole, covs)
    return bool(abs(estimate) < student.quantile(level, dof) * std_error)

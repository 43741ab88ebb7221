"""Tests of the instruments: the moments behind `weak_iv_set`, and the overidentification test."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.checks.balanced import BalancedMoments
from hdiv.checks.moments import Products
from hdiv.checks.weak_iv import MOST_FOR_ANDERSON_RUBIN, anderson_rubin, leave_out_score, score_moments
from hdiv.controls.exogenous import Exogenous, Gram, PartialOut, controls_alone, with_controls
from hdiv.controls.regressors import Regressors, few, keeps_endogenous
from hdiv.dependence.sandwich import clustered
from hdiv.first_stage.leave_out import SPARE_FOR_LEAST_SQUARES, LeaveOut, fit_leave_out, smoother
from hdiv.inference.weak_iv import ScoreMoments
from hdiv.linalg.columns import Columns, Combination
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.linalg.rank import independent, whitener

_MOST_FOR_OVERIDENTIFICATION = 1000


@dataclass(frozen=True)
class InstrumentTests:
    scores: dict[str, Floats]
    """The fields of `ScoreMoments`, if exactly one regressor is endogenous."""
    overidentification: float
    """Hansen's J, or with classical errors Sargan's statistic. NaN where neither is valid."""
    spare_instruments: int


def are_estimable(instruments: int, rows: int, clusters: Ints) -> bool:
    """Whether the covariance matrix of so many moments is well estimated, as both joint tests need."""
    units = min([rows, *(clusters.max(axis=1, initial=0) + 1)])
    return instruments == 1 or (2 * instruments <= units and (few(instruments, rows) or instruments <= 3))


def suits_anderson_rubin(instruments: int, rows: int, clusters: Ints) -> bool:
    return instruments <= MOST_FOR_ANDERSON_RUBIN and are_estimable(instruments, rows, clusters)


def instrument_tests(
    y: Floats,
    D: Floats,
    Z: Columns,
    kept: Bools,
    balances: bool,
    penalised: Bools,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
) -> InstrumentTests:
    """The moments of `hdiv.checks.weak_iv`, and J = min over β of (Zᵀu)ᵀV⁻¹(Zᵀu) (Hansen 1982).

    Both are net of the controls: all of them, or those selected for the outcome and for the first stage. Where the
    method `balances`, they come from `hdiv.checks.balanced`.
    """
    (n, m), count = D.shape, Z.shape[1] - len(kept)
    is_joint = are_estimable(count, n, clusters) and count <= _MOST_FOR_OVERIDENTIFICATION
    if m > 1 and not is_joint:
        return InstrumentTests({}, np.nan, 0)
    variables = np.column_stack([y, D])
    chosen = kept if kept.all() else confounders(y, Z, kept, clusters, gram, partial_out, leave_out)
    if balances:
        moments = BalancedMoments(variables, Z, kept, chosen, cov, clusters, partial_out)
        joint = moments.joint() if is_joint else None
        if m == 1 and (joint is None or len(joint.sums) > MOST_FOR_ANDERSON_RUBIN):
            design = with_controls(Z, leave_out.controls, gram, partial_out)
            fitted = left_out(D, design, leave_out.controls, penalised, clusters, leave_out)
            return _tests_of(moments.left_out(fitted, smoother(design, penalised, clusters, fitted)), joint, variables)
        return _tests_of(joint if m == 1 else None, joint, variables)

    design = with_controls(Z, chosen, gram, partial_out)
    net = design.controls.residuals(variables, is_net=True)
    instruments = design.orthonormal_instruments if is_joint else None
    rank = 0 if instruments is None else instruments.shape[1]

    scores: dict[str, Floats] = {}
    if m == 1:
        if instruments is not None and rank <= MOST_FOR_ANDERSON_RUBIN:
            found = anderson_rubin(instruments, variables, design, constant, cov, clusters, absorbed_dof)
        else:
            fitted = left_out(D, design, chosen, penalised, clusters, leave_out)
            first_stage = smoother(design, penalised, clusters, fitted)
            found = leave_out_score(fitted.instrument, variables, design, first_stage, fitted, cov, clusters)
        scores = _fields(found)
    if instruments is None or rank <= m:
        return InstrumentTests(scores, np.nan, 0)
    # Residuals are too small by the share of rows that the effects and many controls use up.
    rows_left = n - absorbed_dof + 1 - (0 if few(design.control_rank, n) else design.control_rank)
    return InstrumentTests(scores, _overidentification(instruments, net, y, cov, clusters) * rows_left / n, rank - m)


def left_out(
    D: Floats, design: Exogenous, chosen: Bools, penalised: Bools, clusters: Ints, fitted: LeaveOut
) -> LeaveOut:
    """The leave-out first stage on the chosen controls. The `fitted` one serves if it is that."""
    if fitted.is_left_out and np.array_equal(chosen, fitted.controls):
        return fitted
    return fit_leave_out(D, design, chosen, penalised, clusters, cross_fit=True)


def confounders(
    y: Floats, Z: Columns, kept: Bools, clusters: Ints, gram: Gram, partial_out: PartialOut, leave_out: LeaveOut
) -> Bools:
    """The columns of `controls_alone` that predict the outcome, an endogenous regressor or one of a few instruments."""
    controls = controls_alone(Z, gram, kept, clusters, partial_out.base_levels)
    p, m = len(kept), leave_out.instrument.shape[1]
    are_few = Z.shape[1] - p <= m + SPARE_FOR_LEAST_SQUARES
    given = np.flatnonzero(leave_out.controls | (partial_out.coefficients.any(axis=1) & are_few))
    # Beside the two parts of the regressors, only the structural error is noise, and no control stands in for them.
    parts = np.hstack([leave_out.instrument, leave_out.errors]) if keeps_endogenous(m, len(y)) else Z.dense[:, :0]
    model = Regressors(parts, controls.W, controls.gram, controls.kept, clusters, controls.absorbed)
    model.kept[: model.m] = True
    cross = model.cross(y)
    support = model.plug_in(y, cross, given=np.union1d(model.m + given, model.pruned_path(y)))
    y = y - parts @ model.least_squares(cross, support)[: model.m]
    cross = controls.cross(y)
    support = support[support >= model.m] - model.m
    for instrument in Z.dense[:, p:].T if are_few else ():
        totals = np.array([y @ y, instrument @ instrument]) / len(y)
        support = controls.with_confounders(support, np.array([cross, controls.cross(instrument)]), totals)
    return np.isin(np.arange(len(controls.gram)), support)


def _fields(moments: ScoreMoments) -> dict[str, Floats]:
    return {name: np.asarray(value) for name, value in vars(moments).items()}


def _tests_of(for_set: Products | None, joint: Products | None, variables: Floats) -> InstrumentTests:
    scores = {} if for_set is None else _fields(score_moments(for_set, variables))
    width = variables.shape[1]
    if joint is None or len(joint.sums) < width:
        return InstrumentTests(scores, np.nan, 0)
    count = len(joint.sums)
    at_estimate = np.kron(np.r_[1, -np.linalg.lstsq(joint.sums[:, 1:], joint.sums[:, 0])[0]], np.eye(count))
    spare = count - width + 1
    # An estimated covariance inflates the statistic, as it does Hotelling's.
    statistic = _least_distance(joint.sums, at_estimate @ joint.cov @ at_estimate.T) * max(1 - spare / joint.dof, 0)
    return InstrumentTests(scores, statistic, spare)


def _overidentification(instruments: Combination, net: Floats, y: Floats, cov: str, clusters: Ints) -> float:
    sums = instruments.cross(net)
    residuals = net @ np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]
    if np.linalg.norm(residuals) <= NEGLIGIBLE * np.linalg.norm(y):
        return np.nan
    if cov == "classical":
        V = np.eye(len(sums)) * (residuals @ residuals) / len(y)
    else:
        V = clustered(lambda labels: instruments.meat(residuals, labels), clusters, at_least_one_way=True)
    return _least_distance(sums, V)


def _least_distance(sums: Floats, V: Floats) -> float:
    """The least of sᵀV⁻¹s over β, for s = sums·[1, −β]."""
    if len(independent(V)) < len(V):
        return np.nan
    white = whitener(V).T @ sums
    left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0])[0]
    return float(left @ left)

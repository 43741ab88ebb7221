"""Tests of the instruments: the moments behind `weak_iv_set`, and the overidentification test."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.methods.checks.weak_iv import MOST_FOR_ANDERSON_RUBIN, anderson_rubin, leave_out_score
from hdiv.methods.shared.balance import Balance
from hdiv.methods.shared.exogenous import Exogenous, Gram, PartialOut, controls_alone, with_controls
from hdiv.methods.shared.leave_out import SPARE_FOR_LEAST_SQUARES, LeaveOut, fit_leave_out, smoother
from hdiv.methods.shared.regressors import Regressors, few, keeps_endogenous
from hdiv.solve.columns import Columns
from hdiv.solve.combination import Combination
from hdiv.solve.projection import NEGLIGIBLE
from hdiv.solve.rank import independent, whitener
from hdiv.solve.sandwich import clustered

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
    penalised: Bools,
    constant: Floats,
    cov: str,
    clusters: Ints,
    absorbed_dof: int,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
) -> InstrumentTests:
    """The moments of `hdiv.methods.checks.weak_iv`, and J = min over β of (Zᵀu)ᵀV⁻¹(Zᵀu) (Hansen 1982).

    Both are net of the controls: all of them, or those selected for the outcome and for the first stage.
    """
    (n, m), count = D.shape, Z.shape[1] - len(kept)
    is_joint = are_estimable(count, n, clusters) and count <= _MOST_FOR_OVERIDENTIFICATION
    if m > 1 and not is_joint:
        return InstrumentTests({}, np.nan, 0)
    chosen, controls = kept, None
    if not kept.all():
        controls = controls_alone(Z, gram, kept, clusters)
        chosen = confounders(controls, y, Z, leave_out, partial_out)
    design = with_controls(Z, chosen, gram, partial_out)
    variables = np.column_stack([y, D])
    net = design.controls.residuals(variables, is_net=True)
    instruments = design.orthonormal_instruments if is_joint else None
    rank = 0 if instruments is None else instruments.shape[1]

    scores: dict[str, Floats] = {}
    if m == 1:
        balanced = Balancing(controls, np.flatnonzero(chosen), design, y) if controls else lambda same: same
        if instruments is not None and rank <= MOST_FOR_ANDERSON_RUBIN:
            moments = anderson_rubin(balanced(instruments), variables, design, constant, cov, clusters, absorbed_dof)
        else:
            if not leave_out.is_left_out or not np.array_equal(chosen, leave_out.controls):
                leave_out = fit_leave_out(D, design, chosen, penalised, clusters, cross_fit=True)
            first_stage = smoother(design, penalised, clusters, leave_out)
            instrument = balanced(Combination(leave_out.instrument, np.eye(1)))[:]
            moments = leave_out_score(instrument, variables, design, first_stage, leave_out, cov, clusters)
        scores = {name: np.asarray(value) for name, value in vars(moments).items()}
    if instruments is None or rank <= m:
        return InstrumentTests(scores, np.nan, 0)
    # Residuals are too small by the share of rows that the effects and many controls use up.
    rows_left = n - absorbed_dof + 1 - (0 if few(design.control_rank, n) else design.control_rank)
    return InstrumentTests(scores, _overidentification(instruments, net, y, cov, clusters) * rows_left / n, rank - m)


def confounders(controls: Regressors, y: Floats, Z: Columns, leave_out: LeaveOut, partial_out: PartialOut) -> Bools:
    """The controls that predict the outcome or an endogenous regressor, or one of a few instruments."""
    p, m = len(leave_out.controls), leave_out.instrument.shape[1]
    are_few = Z.shape[1] - p <= m + SPARE_FOR_LEAST_SQUARES
    given = np.flatnonzero(leave_out.controls | (partial_out.coefficients.any(axis=1) & are_few))
    # Beside the two parts of the regressors, only the structural error is noise, and no control stands in for them.
    parts = np.hstack([leave_out.instrument, leave_out.errors]) if keeps_endogenous(m, len(y)) else Z.dense[:, :0]
    model = Regressors(parts, controls.W, controls.gram, controls.kept, controls.clusters)
    model.kept[: model.m] = True
    cross = model.cross(y)
    support = model.plug_in(y, cross, given=np.union1d(model.m + given, model.pruned_path(y)))
    y = y - parts @ model.least_squares(cross, support)[: model.m]
    cross = controls.cross(y)
    support = support[support >= model.m] - model.m
    for instrument in Z.dense[:, p:].T if are_few else ():
        totals = np.array([y @ y, instrument @ instrument]) / len(y)
        support = controls.with_confounders(support, np.array([cross, controls.cross(instrument)]), totals)
    return np.isin(np.arange(p), support)


class Balancing:
    """Balances instruments against the controls that were not chosen, by the rule of `controls="auto"`."""

    def __init__(self, controls: Regressors, chosen: Ints, design: Exogenous, y: Floats) -> None:
        self._controls, self._design = controls, design
        self._balance = Balance(controls, chosen, chosen)
        self._outcome_evidence = self._balance.evidence(y)

    def __call__(self, instruments: Combination) -> Combination:
        values = instruments[:]
        evidence = [self._balance.evidence(column) for column in values.T]
        if not evidence or not self._balance.is_possible or np.mean(evidence) + self._outcome_evidence <= BALANCE_ABOVE:
            return instruments
        shift = self._controls.times(self._balance.shift(self._controls.cross(values)))
        return Combination(values + self._design.controls.residuals(shift, is_net=True), np.eye(values.shape[1]))


def _overidentification(instruments: Combination, net: Floats, y: Floats, cov: str, clusters: Ints) -> float:
    sums = instruments.cross(net)
    residuals = net @ np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]
    if np.linalg.norm(residuals) <= NEGLIGIBLE * np.linalg.norm(y):
        return np.nan
    if cov == "classical":
        V = np.eye(len(sums)) * (residuals @ residuals) / len(y)
    else:
        V = clustered(lambda labels: instruments.meat(residuals, labels), clusters, at_least_one_way=True)
    if len(independent(V)) < len(V):
        return np.nan
    white = whitener(V).T @ sums
    left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0])[0]
    return float(left @ left)

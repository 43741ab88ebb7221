"""How strong the instruments are: as referees read it, and as a leave-out first stage finds it."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.controls.exogenous import Gram, PartialOut, exogenous, with_controls
from hdiv.controls.kept import conditional_f
from hdiv.first_stage.instrument import first_stage
from hdiv.first_stage.leave_out import LeaveOut
from hdiv.first_stage.strength import instrument_strength
from hdiv.linalg.columns import Columns

_FOLDS = 5
_RANKED_UP_TO = 500
"""With more columns than rows, the rank is worked out only for so many."""


@dataclass(frozen=True)
class FirstStageFit:
    f: Floats
    """NaN where the columns fit every row."""
    rank: int
    """Of the instruments net of the controls, or −1 where that was not worked out."""


@dataclass(frozen=True)
class Strength:
    f: Floats


def first_stage_fit(D: Floats, Z: Columns, n_controls: int, absorbed_rank: int, gram: Gram) -> FirstStageFit:
    """The classical F = (dᵀPd/K)/(dᵀM_X·d/(n − rank X)), for each regressor given the others.

    K counts the instruments by rank. Sanderson and Windmeijer (2016) give the form for several regressors.
    """
    rows_left, unknown = len(D) - absorbed_rank, np.full(D.shape[1], np.nan)
    if n_controls >= rows_left or Z.dense.shape[1] > max(rows_left, _RANKED_UP_TO):
        return FirstStageFit(unknown, -1)
    design = exogenous(Z, n_controls, gram)
    dof = rows_left - design.control_rank - design.instrument_rank
    is_defined = dof > 0 and design.instrument_rank >= D.shape[1]
    return FirstStageFit(conditional_f(D, design, dof) if is_defined else unknown, design.instrument_rank)


def strength(
    D: Floats,
    Z: Columns,
    penalised: Bools,
    groups: Ints | None,
    clusters: Ints,
    gram: Gram,
    partial_out: PartialOut,
    leave_out: LeaveOut,
) -> Strength:
    """The robust F of D on the instrument that `refit` would use, for a method whose own stages give none."""
    rng = np.random.default_rng(0)
    fitted = first_stage(D, Z, penalised, groups, clusters, _FOLDS, gram, partial_out, leave_out, rng)
    design = with_controls(Z, leave_out.controls, gram, partial_out)
    degrees = None if leave_out.is_left_out else leave_out.degrees
    return Strength(instrument_strength(D, fitted.instrument * np.sign(fitted.slopes), design, clusters, degrees))

"""How strong the instruments are: as referees read it, and as a leave-out first stage finds it."""

from dataclasses import dataclass

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.controls.exogenous import Gram, exogenous
from hdiv.dependence.base import Dependence
from hdiv.first_stage.instrument import first_stage
from hdiv.first_stage.leave_out import LinearFit
from hdiv.first_stage.strength import conditional_f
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


def strength(groups: Ints | None, dependence: Dependence, linear_fit: LinearFit) -> Strength:
    """The robust F of D on the best instrument, for a method whose own stages give none."""
    return Strength(first_stage(groups, _FOLDS, linear_fit, np.random.default_rng(0)).strength(linear_fit, dependence))

"""The paper's ω, which measures how ill-posed the model is on the columns as the method saw them."""

import numpy as np

from hdiv.checks.check import Check, Checked
from hdiv.inference.diagnostics import Statistic


def _statistic(fit: Checked) -> Statistic:
    omega = None if fit.why_not_iv else float(np.median([split.omega for split in fit.splits]))
    remark = "ill-posedness: larger is more weakly identified"
    return Statistic("Omega", omega, remark=remark, is_shown=fit.method.shows_omega)


CHECK = Check(statistic=_statistic)

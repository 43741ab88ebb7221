"""Inference on many estimates at once, from the largest of their t statistics.

Given the data, a Gaussian multiplier bootstrap of the (cluster) scores is exactly N(0, cov). Drawing from
that needs no rows, so it also serves saved results.

The draws are on the normal scale. `student` carries each estimate to and from its own t distribution,
keeping its tail probability, so estimates may differ in their degrees of freedom.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hdiv.arrays import Floats
from hdiv.inference import student
from hdiv.inference.estimates import Estimates
from hdiv.linalg.rank import symmetric_root
from hdiv.pipeline.threads import single_threaded_blas

DRAWS = 20_000
_DRAWS_AT_ONCE = 2_000
_EVEN_AT = 10
"""The degrees of freedom at which a correlation and its cube weigh the same. Set by simulating 5 to 20 clusters."""


def joint_intervals(result: Estimates, level: float) -> pd.DataFrame:
    """`lower` and `upper`, which hold for all the targets at once."""
    normal = critical_value(_cov_of_t(result), level, result.settings["seed"])
    margin = student.from_normal(normal, result.dof) * result.std_errors
    return pd.DataFrame({"lower": result.params - margin, "upper": result.params + margin})


def adjusted_p_values(result: Estimates) -> pd.Series:
    """Romano and Wolf's, by target."""
    table = result.coefficients()
    adjusted = romano_wolf(student.to_normal(table.tstat, result.dof), _cov_of_t(result), result.settings["seed"])
    # The way to the normal scale and back can round a p-value down.
    return result.by_target(np.maximum(adjusted, table.p_value), "p_value")


def _cov_of_t(result: Estimates) -> Floats:
    """Up to scale. Classical errors share one estimate of the variance, and so need no allowance."""
    cov = result.cov.to_numpy()
    return cov if result.concentration is None else correlation_of_t(cov, result.dof.to_numpy())


def correlation_of_t(cov: Floats, dof: Floats | float) -> Floats:
    """The correlations by which to draw t statistics whose standard errors each come from a sandwich.

    Few clusters make estimates look more correlated than they are, and a large t is then often due to its own standard
    error, which the others share less. So each correlation ρ moves towards ρ³. That keeps 0 and ±1, and keeps the
    matrix positive semidefinite.
    """
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.nan))
    correlation = cov / np.outer(scale, scale)
    share = _EVEN_AT / (_EVEN_AT + np.broadcast_to(dof, len(cov)))
    return np.sqrt(np.outer(1 - share, 1 - share)) * correlation + np.sqrt(np.outer(share, share)) * correlation**3


def critical_value(cov: Floats, level: float, seed: int) -> float:
    """The `level` quantile of max |t|, over the estimates that have a variance."""
    known = np.diag(cov) > 0
    pointwise = float(ndtri((1 + level) / 2))
    if known.sum() <= 1:
        return pointwise
    # The exact quantile lies between the pointwise one and Šidák's, which also serves where draws run out.
    sidak = float(ndtri((1 + level ** (1 / known.sum())) / 2))
    if (1 - level) * DRAWS < 10:
        return sidak
    largest = np.concatenate([t.max(axis=1) for t in _absolute_t(cov[np.ix_(known, known)], seed)])
    return float(np.clip(np.quantile(largest, level), pointwise, sidak))


def romano_wolf(tstats: Floats, cov: Floats, seed: int) -> Floats:
    """Step-down p-values: each |t| against the largest among the hypotheses that are no more significant."""
    adjusted = np.full(len(tstats), np.nan)
    known = np.flatnonzero(~np.isnan(tstats) & (np.diag(cov) > 0))
    if len(known) == 0:
        return adjusted
    ascending = np.argsort(np.abs(tstats[known]))
    observed = np.abs(tstats[known])[ascending]
    exceeded = sum(
        (np.maximum.accumulate(t[:, ascending], axis=1) >= observed).sum(axis=0)
        for t in _absolute_t(cov[np.ix_(known, known)], seed)
    )
    # The exact value lies between the unadjusted one and Holm's, which resolves what draws cannot.
    unadjusted = 2 * ndtr(-observed)
    steps = np.clip((exceeded + 1) / (DRAWS + 1), unadjusted, unadjusted * np.arange(1, len(known) + 1))
    adjusted[known[ascending]] = np.maximum.accumulate(steps[::-1])[::-1]
    return adjusted


def _absolute_t(cov: Floats, seed: int) -> Iterator[Floats]:
    rng, scale = np.random.default_rng(seed), np.sqrt(np.diag(cov))
    with single_threaded_blas():
        root = symmetric_root(cov / np.outer(scale, scale))
        root /= np.linalg.norm(root, axis=0)
        for _ in range(DRAWS // _DRAWS_AT_ONCE):
            yield np.abs(rng.standard_normal((_DRAWS_AT_ONCE, len(cov))) @ root)

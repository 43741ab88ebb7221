"""Where every method ends, and the one stage that gives it a variance. All is on the sample's scaled columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats
from hdiv.controls.kept import KeptFit
from hdiv.dependence.base import Dependence
from hdiv.dependence.influence import Influence
from hdiv.pipeline.stage import Stage

_NOTHING = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class _Found:
    """All that a result shows of a method's stages, so that a rerun reads only the last."""

    identified: Bools
    """By target. The estimate may be a number where this is false; only a replication of the paper uses it."""
    lasso: Floats = field(default_factory=_NOTHING.copy)
    """β̃ of every regressor, for the paper's tables."""
    used_controls: Bools = field(default_factory=_NOTHING.copy)
    """Empty means all, as for the instruments."""
    used_instruments: Bools = field(default_factory=_NOTHING.copy)
    omega: float = np.nan
    curves: dict[str, Floats] = field(default_factory=dict)
    """Cross-validation curves by what they chose: the grid in row 0, the loss in row 1."""
    facts: dict[str, Floats] = field(default_factory=dict)
    """Whatever the method's own notes and warnings need."""


@dataclass(frozen=True, kw_only=True)
class Solution(_Found):
    """What a method's last stage returns. That stage reads no `Dependence`, so it serves every kind of error."""

    influence: Influence
    balanced: Influence | None = None
    """Where controls were selected: with the rest balanced. Its estimates are NaN where they are not identified."""
    selected: Influence | None = None
    """Where `influence` is the balanced one: the same, if only the selected ones matter."""
    strength: Callable[[Dependence], Floats] = lambda dependence: _NOTHING
    """The first-stage F of each endogenous regressor, for a method that `measures_strength`."""

    @classmethod
    def of(cls, fit: KeptFit, influence: Influence, **more: Any) -> "Solution":
        return cls(influence=influence, identified=fit.identified, lasso=fit.coefficients, **more)


@dataclass(frozen=True, kw_only=True)
class SplitEstimate(_Found):
    """One split's answer: a `Solution`, with a `Variance` in place of each influence."""

    estimate: Floats
    cov: Floats
    dof: Floats
    units: Floats
    two_way: Floats
    balanced: dict[str, Floats]
    """Each target's `estimate`, `variance` and `dof`, or nothing."""
    selected: dict[str, Floats]
    strength: Floats


def with_variance(solution: Solution, dependence: Dependence) -> SplitEstimate:
    """The variance of Hᵀu, for the method's weights H and errors u that depend as the settings say."""
    main = dependence.variance(solution.influence)

    def table(influence: Influence | None) -> dict[str, Floats]:
        if influence is None:
            return {}
        variance = main if influence.weights is solution.influence.weights else dependence.variance(influence)
        return {"estimate": influence.estimate, "variance": variance.cov.diagonal(), "dof": variance.dof}

    found = {each.name: getattr(solution, each.name) for each in fields(_Found)}
    found["facts"] = solution.facts | main.facts
    return SplitEstimate(
        **found,
        estimate=solution.influence.estimate,
        cov=main.cov,
        dof=main.dof,
        units=main.units,
        two_way=main.two_way,
        balanced=table(solution.balanced),
        selected=table(solution.selected),
        strength=solution.strength(dependence),
    )


def solution_stage(run: Callable[..., Solution], version: int, **more: Any) -> Stage:
    return Stage("solution", run, version, stored=False, **more)


def variance_stage(name: str) -> Stage:
    """`name` is what `result.stages` calls it."""
    return Stage(name, with_variance, 1)

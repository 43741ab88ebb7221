"""How a method describes itself, and the record with which it ends. Other code never compares its name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le

from hdiv.arrays import Bools, Floats
from hdiv.errors import Notice
from hdiv.inference.diagnostics import Diagnostics
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.needs import Memory, Needs, Shape
from hdiv.sample.sample import Sample
from hdiv.settings import DEFAULT_METHOD

Folds = Annotated[int, Ge(2), Le(1000)]
"""Time and memory grow with the folds, and with this many each already trains on 99.9% of the rows."""


@dataclass(frozen=True, kw_only=True)
class SplitEstimate:
    """One split's answer, with all that a result shows of earlier stages, so that a rerun reads only this."""

    estimate: Floats
    cov: Floats
    identified: Bools
    """By target. `estimate` may hold a number where this is false; only a replication of the paper uses it."""
    lasso: Floats
    """β̃, for every regressor."""
    used_controls: Bools
    used_instruments: Bools
    omega: float
    """NaN where nothing is endogenous."""
    strength: Floats
    """The first-stage F of each endogenous regressor, or NaN where this method's stages do not give it."""
    curves: dict[str, Floats] = field(default_factory=dict)
    """Cross-validation curves by what they chose: the grid in row 0, the loss in row 1."""
    dof: Floats = field(default_factory=lambda: np.empty(0))
    """Each target's degrees of freedom. Empty means the normal distribution."""
    two_way: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """With two ways of clustering, the parts of `cov` that `hdiv.dependence.sandwich.clustered_with_parts` gives."""
    balanced: dict[str, Floats] = field(default_factory=dict)
    """Where controls were selected: each target's `estimate`, `variance` and `dof` with the rest balanced."""
    selected: dict[str, Floats] = field(default_factory=dict)
    """Where the estimate is the balanced one: the same, if only the selected ones matter."""
    facts: dict[str, Floats] = field(default_factory=dict)
    """Whatever the method's own notes and warnings need."""


@dataclass(frozen=True)
class NoTuning:
    """The tuning of a method that has nothing to tune."""


@dataclass(frozen=True)
class Fitted:
    """What a method's notes and warnings may look at."""

    sample: Sample
    tuning: Any
    inputs: Inputs
    splits: list[SplitEstimate]
    diagnostics: Diagnostics


def least_squares_memory(shape: Shape, tuning: Any, splits: int) -> Memory:
    """A few Gram matrices, and a few columns for each endogenous regressor."""
    return Memory(3 * (shape.width - shape.coded) ** 2 + 3 * shape.targets**2, 8 * shape.rows * (1 + shape.endogenous))


@dataclass(frozen=True, kw_only=True)
class Method:
    """An estimator. The defaults suit an IV method that keeps every column and has nothing to tune."""

    name: str
    title: str
    stages: tuple[Stage, ...]
    """In order. The last one that applies returns a `SplitEstimate`."""
    checks: tuple[Stage, ...] = ()
    """Stages that test or describe the model. One that returns a `Finding` needs no other code."""
    tuning: type = NoTuning
    """A frozen dataclass of its tuning keys and their defaults."""
    inputs: Callable[[Sample, Any], dict[str, Any]] = lambda sample, tuning: {}
    """What its stages read beyond `hdiv.fitting.jobs.stage_inputs`, from the sample and its tuning."""
    selects: bool = False
    """It can leave columns out, and so takes more of them than there are rows."""
    uses_instruments: bool = True
    memory: Callable[[Shape, Any, int], Memory] = least_squares_memory
    """From the shape, its tuning and the number of splits."""
    drops_exact_rows: bool = False
    """It cannot use a row that the controls and instruments fit exactly."""
    strength_name: str | None = None
    """What its last stage measures the instruments by, if not by the robust or leave-out F of `refit`."""
    notes: Callable[[Fitted], dict[str, str]] = lambda fitted: {}
    """What it did, in a sentence for each topic."""
    warnings: Callable[[Fitted], Iterable[Notice]] = lambda fitted: ()
    why_unidentified: str = (
        "the other regressors leave it no variation that the instruments predict. Remove the columns that repeat it, "
        "or add instruments"
    )
    is_published: bool = False
    """It is the procedure whose simulations the paper reports."""
    shows_omega: bool = False
    """The paper's ω measures this method's ill-posedness. For other methods its size says little."""

    @property
    def tuning_keys(self) -> tuple[str, ...]:
        return tuple(field.name for field in fields(self.tuning))

    def tuned(self, given: Mapping[str, Any]) -> Any:
        """Its own tuning, with a default wherever `given` has None."""
        return self.tuning(**{key: given[key] for key in self.tuning_keys if given.get(key) is not None})

    def needs(self, tuning: Any, splits: int) -> Needs:
        return Needs(
            label=f"method={self.name!r}",
            least_rows=10 if self.selects else 5,
            uses_instruments=self.uses_instruments,
            drops_exact_rows=self.drops_exact_rows,
            full_rank=not self.selects,
            memory=lambda shape: self.memory(shape, tuning, splits),
            roomier="" if self.name == DEFAULT_METHOD else f"method={DEFAULT_METHOD!r}",
        )

"""How a method describes itself. Other code asks it, and never compares its name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, NamedTuple

from annotated_types import Ge, Le

from hdiv.controls.exogenous import CONTROL_STAGES
from hdiv.errors import Notice
from hdiv.first_stage.leave_out import LINEAR_STAGES
from hdiv.learners.beyond_lines import BEYOND_LINES
from hdiv.learners.cross_fitting import Learning
from hdiv.methods.solution import SplitEstimate
from hdiv.pipeline.stage import Inputs, Stage
from hdiv.sample.needs import Memory, Needs, Shape
from hdiv.sample.sample import Sample
from hdiv.settings import DEFAULT_METHOD

SHARED_STAGES = (*CONTROL_STAGES, *LINEAR_STAGES)
"""Any method or check may read these. They run only if one does."""
Folds = Annotated[int, Ge(2), Le(1000)]
"""Time and memory grow with the folds, and with this many each already trains on 99.9% of the rows."""
_SPLINE_COLUMNS = 300
"""About as many as the stack's splines hold at once."""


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


class Heading(NamedTuple):
    title: str
    """Over a summary."""
    detail: str = ""
    """For a table's cell, after the method's name."""


def least_squares_memory(shape: Shape, tuning: Any, splits: int) -> Memory:
    """A few Gram matrices, and a few columns for each endogenous regressor."""
    return Memory(3 * (shape.width - shape.coded) ** 2 + 3 * shape.targets**2, 8 * shape.rows * (1 + shape.endogenous))


@dataclass(frozen=True, kw_only=True)
class Method:
    """An estimator. The defaults suit an IV method that keeps every column and has nothing to tune."""

    name: str
    title: str
    stages: tuple[Stage, ...]
    """In order, ending in a `solution_stage` and a `variance_stage`. They may also read the `SHARED_STAGES`."""
    tuning: type = NoTuning
    """A frozen dataclass of its tuning keys and their defaults."""
    inputs: Callable[[Sample, Any], dict[str, Any]] = lambda sample, tuning: {}
    """What its stages read beyond `hdiv.fitting.jobs.stage_inputs`, from the sample and its tuning."""
    learning: Learning | None = BEYOND_LINES
    """How it uses a learner, or None if it refuses one."""
    is_linear: bool = True
    """It fits y = Dβ + Wγ + u, and so has residuals and a fitted instrument."""
    is_least_squares: Callable[[Inputs], bool] = lambda inputs: False
    """On these inputs its estimate is that of 2SLS, or of OLS, for which leaving out rows has a formula."""
    selects: bool = False
    """It can leave columns out, and so takes more of them than there are rows."""
    uses_instruments: bool = True
    memory: Callable[[Shape, Any, int], Memory] = least_squares_memory
    """From the shape, its tuning and the number of splits."""
    drops_exact_rows: bool = False
    """It cannot use a row that the controls and instruments fit exactly."""
    measures_strength: bool = False
    """Its solution gives a first-stage F. Otherwise a check gives that of the best instrument."""
    strength_name: str | None = None
    """What that F is called, if it is not the robust or leave-out one."""
    counts_units: bool = False
    """Its variance counts the effective rows or clusters. Otherwise a check does, from the weights of 2SLS."""
    instrument_stage: str | None = None
    """The stage whose record holds its fitted `instrument`, if that is not the least-squares one."""
    amounts_to: Callable[[Fitted], Heading | None] = lambda fitted: None
    """The plainer estimator that a fit came down to, if any."""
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

    def heading(self, fitted: Fitted) -> Heading:
        title = self.title if fitted.sample.endogenous else self.title.replace(" IV ", " ")
        return self.amounts_to(fitted) or Heading(title)

    def tuned(self, given: Mapping[str, Any]) -> Any:
        """Its own tuning, with a default wherever `given` has None."""
        return self.tuning(**{key: given[key] for key in self.tuning_keys if given.get(key) is not None})

    def needs(self, tuning: Any, splits: int, has_learner: bool) -> Needs:
        def memory(shape: Shape) -> Memory:
            shared, each_thread = self.memory(shape, tuning, splits)
            if not has_learner:
                return Memory(shared, each_thread)
            # Every split's predictions, by fold and together, and each thread's own copies of the columns.
            variables = 1 + shape.endogenous + max(shape.instruments - shape.coded, 1)
            copies = shape.rows * (3 * (shape.width - shape.coded) + _SPLINE_COLUMNS)
            return Memory(shared + 4 * splits * shape.rows * variables, each_thread + copies)

        return Needs(
            label=f"method={self.name!r}",
            least_rows=10 if self.selects else 5,
            uses_instruments=self.uses_instruments,
            drops_exact_rows=self.drops_exact_rows,
            full_rank=not self.selects,
            memory=memory,
            roomier="" if self.name == DEFAULT_METHOD else f"method={DEFAULT_METHOD!r}",
            raw=self.learning.raw if self.learning and has_learner else None,
        )

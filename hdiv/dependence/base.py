"""What a kind of dependence must say, and what follows from that alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.influence import HC0, HC1, HC3, ByRows, Influence, JointInfluence, Variance
from hdiv.dependence.sectors import Sectors
from hdiv.errors import Notice
from hdiv.linalg.columns import Combination
from hdiv.linalg.jackknife import groupings, within
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import unit_scores
from hdiv.settings import Settings

COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class Description:
    """How summaries, tables and JSON name the errors. It holds no rows."""

    name: str
    columns: tuple[str, ...] = ()
    clusters: dict[str, int] = field(default_factory=dict)
    """The number of clusters in each of the `columns` that has any."""
    detail: str = ""
    """For the summary, such as "80 periods, in steps of a year"."""
    unit: str = "row"
    """What messages call that of which the errors amount to only so many."""

    def text(self, write: Callable[[str], str] = str, with_detail: bool = False) -> str:
        """With each column as `write` gives it."""
        clustered = " and ".join(map(write, self.clusters))
        if clustered and not self.detail:
            return f"{self.name} by {clustered}"
        others = " and ".join(map(write, self.columns[: len(self.columns) - len(self.clusters)]))
        text = f"{self.name} by {others}" if others else self.name
        text += f" ({self.detail})" if self.detail and with_detail else ""
        return f"{text}, clustered by {clustered}" if clustered else text

    def __str__(self) -> str:
        return self.text()


@dataclass(frozen=True, eq=False)
class Dependence:
    """A kind needs a `name`, a `cov` and a `meat`. Every variance in hdiv then follows it.

    The other methods are general rules in terms of `meat`, which a kind replaces where it knows better.
    """

    name: ClassVar[str]
    cov: ClassVar[str]
    """The value of the setting that asks for it."""
    version: ClassVar[int] = 1
    """Raise it whenever the kind's numbers change. Every stage that reads the dependence is then computed again."""
    is_classical: ClassVar[bool] = False
    """The errors are independent and alike, which some tests need and others can use."""
    reads: ClassVar[str] = ""
    """The setting that says where the rows lie: "time", "coordinates" or "shares"."""
    takes_clusters: ClassVar[bool] = False
    parameter_is: ClassVar[str] = ""
    """What the number in brackets after its `cov` counts, if it takes one."""
    unit: ClassVar[str] = "row"

    rows: int
    labels: Mapping[str, Ints] = field(default_factory=dict)
    """By column, codes from 0 in order of first appearance."""
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    weights: Floats | None = None
    """The rows', for a kind that `reads` where they lie."""
    sectors: Sectors | None = None
    parameter: float | None = None
    step: str = ""
    """Of time, in words."""

    # What it reads

    @classmethod
    def suits(cls, settings: Settings) -> bool:
        """Whether it is the one meant, among the kinds that have the same `cov` and `reads`."""
        return True

    @classmethod
    def label_columns(cls, settings: Settings) -> Sequence[str]:
        """Names or globs of the columns for `labels`. `a^b` stands for the combinations of a and b."""
        return ()

    @classmethod
    def number_columns(cls, settings: Settings) -> Sequence[str]:
        """Those for `numbers`. A row that lacks either kind of value is dropped."""
        return ()

    def check(self) -> None:
        """Raise an `InputError` if these rows cannot give a variance."""

    def on(self, kept: Bools) -> Self:
        labels = {name: pd.factorize(codes[kept])[0].astype(np.int64) for name, codes in self.labels.items()}
        numbers = {name: values[kept] for name, values in self.numbers.items()}
        weights = None if self.weights is None else self.weights[kept]
        sectors = self.sectors and self.sectors.on(kept)
        return replace(self, rows=int(kept.sum()), labels=labels, numbers=numbers, weights=weights, sectors=sectors)

    def arrays(self) -> dict[str, np.ndarray]:
        columns = [*self.labels.values(), *self.numbers.values()]
        arrays = {str(place): column for place, column in enumerate(columns)}
        if self.weights is not None:
            arrays["weights"] = self.weights
        if self.sectors is not None:
            arrays |= {f"sectors.{name}": array for name, array in self.sectors.arrays().items()}
        return arrays

    def content(self) -> dict[str, Any]:
        """All that decides its numbers, for keys."""
        about = {"kind": self.name, "version": self.version, "rows": self.rows, "parameter": self.parameter}
        return about | self.arrays()

    @cached_property
    def constant(self) -> Floats:
        """√weight, with mean square 1. Every column, and so every error, has been multiplied by it."""
        return np.ones(self.rows) if self.weights is None else np.sqrt(self.weights / self.weights.mean())

    # What it says of itself

    def describe(self) -> Description:
        return Description(self.name, (*self.labels, *self.numbers))

    def warnings(self) -> Iterator[Notice]:
        return iter(())

    @property
    def named_blocks(self) -> Mapping[str, Ints]:
        """Up to two groupings of the rows, whose groups folds and leave-out keep whole."""
        return self.labels

    @cached_property
    def blocks(self) -> Ints:
        """`named_blocks` as a matrix. Estimates read only this, so another kind with the same blocks reuses them."""
        return np.array(list(self.named_blocks.values()), np.int64).reshape(-1, self.rows)

    @property
    def count(self) -> int:
        """About how many independent observations the rows amount to."""
        return min([self.rows, *(int(codes.max()) + 1 for codes in self.blocks)])

    @property
    def most_dof(self) -> float:
        """A limit on the degrees of freedom of every t and F, for a rule that does not find its own."""
        return self.count - 1

    @property
    def may_be_indefinite(self) -> bool:
        """Whether a covariance can have impossible correlations, which must then be repaired."""
        return True

    @property
    def is_noisy(self) -> bool:
        """Whether a covariance has too few degrees of freedom, however many the rows, to be taken as known."""
        return False

    @property
    def robust(self) -> "Dependence":
        """Itself, but without any assumption that the errors are alike."""
        return self

    @property
    def ours(self) -> Any:
        """hdiv's own rule for the same rows. It is itself, unless it is another program's."""
        return self

    # Variances

    def meat(self, influence: Influence) -> Floats:
        """The covariance of the sum of `influence.scores()`, with no correction for small samples."""
        raise NotImplementedError

    def variance(self, influence: Influence) -> Variance:
        return influence.widen(self.sandwich(influence))

    def sandwich(self, influence: Influence) -> Variance:
        """`meat` with the influence's correction. For HC3 the residuals are scaled by row, as in HC2."""
        match influence.correction:
            case HC0(factor):
                cov, dof = factor * self.meat(influence), self.count
            case HC1(dof):
                cov = self.rows / dof * self.meat(influence)
            case HC3():
                assert influence.projection is not None
                scaled = within(influence.projection, None, influence.errors, -0.5)
                cov, dof = self.meat(replace(influence, residuals=scaled)), influence.projection.rows_left
        found = Variance.of(cov, self.usual_dof(dof))
        return replace(found, units=self.effective_units(influence.weights, influence.width))

    def joint_variance(self, influence: JointInfluence) -> tuple[Floats, float]:
        """The covariance, and the degrees of freedom of the Wishart distribution that it is close to."""
        found = self.sandwich(influence.stacked())
        return found.cov, max(float(found.dof.min()), influence.basis.shape[1])

    def table_variances(
        self, weights: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, Floats | float]:
        """HC1 variances alone, for each column of `weights` with each of `residuals`, or NaN where there is none.

        Also their degrees of freedom, or inf for the `usual_dof`.
        """
        found = [self.sandwich(Influence(weights, column, projection, HC1(dof))) for column in residuals.T]
        return np.column_stack([each.cov.diagonal() for each in found]), np.column_stack([each.dof for each in found])

    def columns_at_once(self, weights: Combination) -> int:
        """How many of these `table_variances` can take, given the memory that it needs for each."""
        return COLUMNS_AT_ONCE

    def regression_variance(
        self, basis: Combination, residuals: Floats, projection: Projection, dof: int
    ) -> tuple[Floats, float]:
        """The HC1 covariance of the coefficients on orthonormal columns, and its degrees of freedom, for an F test."""
        found = self.sandwich(Influence(basis, residuals, projection, HC1(dof)))
        return found.cov, float(found.dof.min())

    def usual_dof(self, residual_dof: int) -> float:
        """Of t, where the weights are not looked at."""
        return float(min(residual_dof, self.most_dof))

    def effective_units(self, weights: ByRows, width: int) -> Floats:
        """That of `units_from` for each estimate, by rows or by the way of blocks that gives fewest."""
        by_way = []
        for labels in groupings(self.blocks):
            shares = unit_scores(lambda rows: weights[rows] ** 2, self.rows, width, labels)
            sums = sum(np.array([part.sum(axis=0), (part**2).sum(axis=0)]) for part in shares)
            by_way.append(units_from(*np.asarray(sums)))
        return np.min(by_way, axis=0)

    def multipliers(self, rng: Generator) -> Floats:
        """A column with mean 0 and variance 1 that keeps the dependence of the residuals it multiplies."""
        if not len(self.blocks):
            return signs(rng, self.rows)
        finest = max(self.blocks, key=np.max)
        return signs(rng, int(finest.max()) + 1)[finest]


def units_from(total: Floats, squares: Floats) -> Floats:
    """(Σγ_g)²/Σγ_g², where γ_g is the sum of unit g's squared weights (after Carter, Schnepel and Steigerwald 2017)."""
    return np.divide(total**2, squares, out=np.full(len(total), np.inf), where=squares > 0)


def signs(rng: Generator, count: int) -> Floats:
    """A column of independent ±1."""
    return 2.0 * rng.integers(2, size=(count, 1)) - 1

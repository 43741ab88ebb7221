"""What a kind of dependence must say, and what follows from that alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints
from hdiv.dependence.influence import HC0, HC1, HC3, ByRows, Influence, JointInfluence, Variance
from hdiv.errors import Notice
from hdiv.linalg.columns import Combination
from hdiv.linalg.jackknife import groupings, within
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import unit_scores
from hdiv.settings import Settings


@dataclass(frozen=True)
class Description:
    """How summaries, tables and JSON name the errors. It holds no rows."""

    name: str
    columns: tuple[str, ...] = ()
    clusters: dict[str, int] = field(default_factory=dict)
    """The number of clusters in each of the `columns` that has any."""

    def __str__(self) -> str:
        return f"{self.name} by {' and '.join(self.columns)}" if self.columns else self.name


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

    rows: int
    labels: Mapping[str, Ints] = field(default_factory=dict)
    """By column, codes from 0 in order of first appearance."""
    numbers: Mapping[str, Floats] = field(default_factory=dict)

    # What it reads

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        return settings.cov == cls.cov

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
        return replace(self, rows=int(kept.sum()), labels=labels, numbers=numbers)

    def content(self) -> dict[str, Any]:
        """All that decides its numbers, for keys."""
        arrays = [*self.labels.values(), *self.numbers.values()]
        about = {"kind": self.name, "version": self.version, "rows": self.rows}
        return about | {str(place): array for place, array in enumerate(arrays)}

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
    def robust(self) -> "Dependence":
        """Itself, but without any assumption that the errors are alike."""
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

    def table_variances(self, weights: Combination, residuals: Floats, projection: Projection, dof: int) -> Floats:
        """HC1 variances alone, for each column of `weights` with each of `residuals`. NaN where there is none."""
        each = (Influence(weights, column, projection, HC1(dof)) for column in residuals.T)
        return np.column_stack([self.sandwich(influence).cov.diagonal() for influence in each])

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

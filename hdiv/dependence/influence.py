"""Where every method ends, and the variance that a `Dependence` makes of that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.linalg.columns import Combination
from hdiv.linalg.projection import Projection
from hdiv.linalg.tall import meat


class ByRows(Protocol):
    """A matrix with a column for each estimate, of which only some rows need be formed at a time."""

    def __getitem__(self, rows: Ints | slice, /) -> Floats: ...


@dataclass(frozen=True)
class Lazy:
    """`ByRows`, from the function that forms the rows."""

    form: Callable[[Ints | slice], Floats]

    def __getitem__(self, rows: Ints | slice) -> Floats:
        return self.form(rows)


@dataclass(frozen=True)
class HC0:
    """Large-sample theory: the residuals as they are, and the normal distribution. Clusters add G/(G − 1)."""

    factor: float = 1.0


@dataclass(frozen=True)
class HC1:
    """As in Stata and fixest: the factor n/`dof` (MacKinnon and White 1985), or CR1 (Cameron and Miller 2015)."""

    dof: int


@dataclass(frozen=True)
class HC3:
    """Each residual is adjusted for its own leverage, as `hdiv.dependence.units` describes."""

    trim: float = 1.0
    """The share of the jackknife's overshoot that is taken off."""


@dataclass(frozen=True)
class Feedback:
    """What a fitted instrument adds to the variance."""

    scores: ByRows
    """The second part of each row's score, since its regressor also shapes the other rows' instruments."""
    classical: Floats | float = 0.0
    """What that adds where errors are alike and effects do not differ (Bekker 1994)."""
    counted_twice: Floats | float = 0.0
    """A part of the squared scores to take off, up to the sum of squares of the second parts."""
    is_left_out: bool = True
    """Otherwise the instrument is that of 2SLS."""


@dataclass(frozen=True)
class Variance:
    cov: Floats
    dof: Floats
    """Of each estimate's t statistic."""
    units: Floats
    """The effective number of rows or clusters behind each estimate, or inf where the rule does not count them."""
    two_way: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """With two ways of clustering, the parts of `cov` that tests of combinations need."""
    is_classical: bool = False
    facts: dict[str, Floats] = field(default_factory=dict)
    """Whatever `Influence.widen` found."""

    @classmethod
    def of(cls, cov: Floats, dof: float) -> "Variance":
        return cls(cov, np.full(len(cov), float(dof)), np.full(len(cov), np.inf))

    def scaled(self, factors: Floats) -> "Variance":
        """With the same correlations, and each standard error times its factor."""
        return replace(self, cov=self.cov * np.outer(factors, factors))


@dataclass(frozen=True)
class Influence:
    """To first order, the estimates' error is Hᵀu for the `weights` H and the errors u."""

    weights: ByRows
    residuals: Floats
    """One vector for all the estimates, or a column for each."""
    projection: Projection | None = None
    """What left the residuals. `HC3` needs it."""
    correction: HC0 | HC1 | HC3 = field(default_factory=HC0)
    feedback: Feedback | None = None
    estimate: Floats = field(default_factory=lambda: np.empty(0))
    classical: Floats | None = None
    """The covariance if the errors are independent with variance 1, where that is known or is not HᵀH."""
    widen: Callable[[Variance], Variance] = lambda variance: variance
    """Adds what is not of first order, such as the noise of selection or an allowance for bias."""

    @property
    def count(self) -> int:
        return self.weights[:1].shape[1]

    @property
    def errors(self) -> Floats:
        """The residuals as columns."""
        return self.residuals.reshape(len(self.residuals), -1)

    @property
    def width(self) -> int:
        """How many numbers it takes to form a row of the weights."""
        return max(self.count, 0 if self.projection is None else len(self.projection.transform))

    def scores(self, rows: Ints | slice = slice(None)) -> Floats:
        own = self.weights[rows] * self.errors[rows]
        return own if self.feedback is None else own + self.feedback.scores[rows]

    def squared_scores(self, labels: Ints | None) -> Floats:
        """Σ s_g·s_gᵀ, for the sums s_g of the scores over rows or over the units with these labels."""
        if isinstance(self.weights, Combination) and self.residuals.ndim == 1 and self.feedback is None:
            return self.weights.meat(self.residuals, labels)
        return meat(self.scores, len(self.residuals), self.width, labels)


class SecondPart(NamedTuple):
    """Where the instruments are GD, row i's score has the second part [GᵀY]ᵢ·vᵢ."""

    transposed: Floats
    errors: Floats


class JointInfluence(NamedTuple):
    """That of HᵀY with its columns stacked, for orthonormal instruments H and Y = [outcome, endogenous regressors].

    The residuals are net of the instruments too. Otherwise those of y − bd would hold the signal (β − b)·Zπ, and the
    variance would grow with it so fast that a few dozen clusters could reject no b.
    """

    basis: Combination
    residuals: Floats
    projection: Projection
    sums: Floats
    """HᵀY."""
    second_part: SecondPart | None
    mix: Floats | None = None
    """Of the columns of Y, if they are no outcome and regressors. Corrections that need one residual take this one."""

    @property
    def at_estimate(self) -> Floats:
        return at_estimate(self.sums) if self.mix is None else self.mix

    def trace_at_estimate(self, cov: Floats) -> float:
        """That of the covariance of Hᵀ(y − Dβ̂), from the covariance of the stacked columns."""
        (count, width), mix = self.sums.shape, self.at_estimate
        return float(np.einsum("i,ikjk,j", mix, cov.reshape(width, count, width, count), mix))

    def stacked(self) -> Influence:
        def second(rows: Ints | slice) -> Floats:
            assert self.second_part is not None
            transposed, errors = (part[rows] for part in self.second_part)
            return np.hstack([errors * column[:, None] for column in transposed.T])

        weights = Lazy(lambda rows: np.tile(self.basis[rows], self.residuals.shape[1]))
        residuals = np.repeat(self.residuals, self.basis.shape[1], axis=1)
        return Influence(weights, residuals, self.projection, HC3(), self.second_part and Feedback(Lazy(second)))


def at_estimate(sums: Floats) -> Floats:
    """[1, −β̂], for the β̂ of 2SLS from the products HᵀY."""
    return np.r_[1, -np.linalg.lstsq(sums[:, 1:], sums[:, 0])[0]]

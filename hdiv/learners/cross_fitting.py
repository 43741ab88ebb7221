"""What every fit with a learner shares: its folds, one fold's predictions, and the stacking of those."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints, divisor, positive
from hdiv.errors import InputError
from hdiv.lasso.folds import draw_folds, fold_rows
from hdiv.learners.learner import SPLINES, Learner
from hdiv.learners.splines import Lines, Splines, Waves
from hdiv.linalg import content_order
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.pipeline.stage import Inputs, Pieces, Stage
from hdiv.sample.needs import RawKind
from hdiv.sample.sample import Sample

FOLDS = 5
_LEAST_TRAINING_ROWS = 2
_ROWS_IN_A_BIN = 16
_MOST_BINS = 255


@dataclass(frozen=True, kw_only=True)
class Learning:
    """How a method uses a learner."""

    stages: tuple[Stage, ...]
    """They follow the `FOLD_STAGES`. Those that are stored come from `learned_stage`."""
    inputs: Callable[[Sample], dict[str, Any]]
    """What they read beyond `learner_inputs`. It refuses a sample that does not suit."""
    labels: Callable[[Sample], dict[str, Sequence[str]]]
    """For each stored stage, what its columns predict."""
    for_checks: tuple[str, ...]
    """The stages whose records are inputs of the checks and questions. Those see the splits' mean predictions."""
    note: str
    """For the summary."""
    raw: RawKind = RawKind.FEATURES
    default: str | None = None
    """The learner of a method that cannot do without one."""


# Inputs


def learner_inputs(sample: Sample, learner: Learner, folds: int, groups: Ints | None) -> dict[str, Any]:
    """A user's regressor gets rows and columns as they came. For hdiv's own, no order, name or unit may matter.

    Folds keep whole the blocks of the errors, or if there are none these `groups`.
    """
    assert sample.raw is not None
    raw, ranks = sample.raw, sample.content.row_ranks
    features, is_of_many = raw.controls, raw.is_of_many[: raw.controls.shape[1]]
    if learner.is_named:
        features, places = _by_content(np.hstack([raw.controls, raw.base_levels]), ranks)
        is_of_many = raw.is_of_many[places]
    ways = list(sample.dependence.blocks) or [np.arange(sample.nobs) if groups is None else groups]
    units = [content_order.ranked_groups(ranks, way) for way in ways]
    return {
        "learner": learner,
        "features": features,
        "is_of_many": is_of_many,
        "weights": raw.weights,
        "row_order": np.argsort(ranks) if learner.is_named else np.arange(sample.nobs),
        "fold_units": np.array(sorted(units, key=content_order.colours_of(ranks).dot)),
        "learner_folds": folds,
    }


def _by_content(columns: Floats, row_ranks: Ints) -> tuple[Floats, Ints]:
    """Standardised, without constants and copies, and with the order and signs that their values decide."""
    varying = np.flatnonzero(np.ptp(columns, axis=0) > 0)
    standard = columns[:, varying] - columns[:, varying].mean(axis=0)
    standard /= np.abs(standard).max(axis=0)  # so that squares cannot overflow
    standard /= standard.std(axis=0)
    marks = content_order.colours_of(row_ranks) @ standard / np.sqrt(len(standard))
    _, first = np.unique(content_order.split(np.zeros(len(marks), np.int64), np.abs(marks)), return_index=True)
    return np.asfortranarray(standard[:, first] * np.where(marks[first] < 0, -1, 1)), varying[first]


# Folds


@dataclass(frozen=True)
class DrawnFolds:
    labels: Ints
    """Each row's fold, in each way of grouping the rows."""
    seed: int
    """For a learner that draws."""


class Fold(NamedTuple):
    number: int
    """From 1, as messages give it."""
    train: Ints
    held: Ints


def learner_folds_drawn(fold_units: Ints, learner_folds: int, rng: Generator) -> DrawnFolds:
    """One draw for all the variables, so that no row's errors reach any prediction for it."""
    labels = np.array([draw_folds(rng, units, learner_folds) for units in fold_units])
    return DrawnFolds(labels, int(rng.integers(2**31 - 1)))


def _count_folds(inputs: Inputs) -> int:
    return prod(min(inputs["learner_folds"], int(units.max()) + 1) for units in inputs["fold_units"])


@dataclass(frozen=True)
class CrossFit:
    """One split's folds, and the learner that is fitted in each."""

    learner: Learner
    features: Floats
    is_of_many: Bools
    weights: Floats | None
    constant: Floats
    row_order: Ints
    units: Ints
    drawn: DrawnFolds

    @cached_property
    def folds(self) -> list[Fold]:
        order = self.row_order
        pairs = enumerate(fold_rows(self.drawn.labels), start=1)
        return [Fold(number, order[~unseen[order]], order[held[order]]) for number, (held, unseen) in pairs]

    def direct(self, fold: Fold, variable: Floats, what: str) -> Floats:
        """The user's regressor's predictions for the held-out rows, from a variable of the training rows."""
        return self._by_regressor(self.learner.name, fold, self.features, variable, fold.held, what)

    def beyond_lines(
        self, fold: Fold, lines: Lines, members: Sequence[str], rows: Ints, what: str
    ) -> Callable[[Floats], Floats]:
        """From a variable of the training rows, to each member's predictions for `rows` of what `lines` leave."""
        root = self.constant[fold.train]
        splines = None
        if SPLINES in members and self.learner.is_named:
            splines = Splines(self._curved, self._bases, fold.train, root, lines, self._clusters(fold.train))

        def by_member(member: str, variable: Floats, left: Floats) -> Floats:
            if not self.learner.is_named:
                return self._by_regressor(member, fold, self.features, left, rows, what)
            if splines and member == SPLINES:
                return splines.predict(variable)[rows]
            # Rounded, or the last bits would choose among a tree's cuts that tie.
            size = left.std()
            return size * self._by_regressor(member, fold, self._ranks, (left / size).round(7), rows, what)

        def predict(variable: Floats) -> Floats:
            left = lines((root * variable)[:, None])[:, 0] / root
            if self.is_of_many.all() or left.std() <= NEGLIGIBLE * variable.std():
                return np.zeros((len(rows), len(members)))
            return np.column_stack([by_member(member, variable, left) for member in members])

        return predict

    def gathered(self, pieces: Sequence["Predictions"]) -> Floats:
        """Rows by variables by members."""
        values = np.empty((len(self.constant), *pieces[0].values.shape[1:]))
        for fold, piece in zip(self.folds, pieces, strict=True):
            values[fold.held] = piece.values
        return values

    def _by_regressor(self, member: str, fold: Fold, X: Floats, target: Floats, rows: Ints, what: str) -> Floats:
        if not len(rows):
            return np.empty(0)
        weights = None if self.weights is None else self.weights[fold.train]
        with self._blamed(member, fold, what):
            found = self.learner.fitted_predictions(member, X[fold.train], target, weights, X[rows], self.drawn.seed)
        if not np.isfinite(found).all():
            raise InputError(
                f"The learner {member} predicted NaN or infinity for {what} in fold {fold.number} of "
                f"{len(self.folds)}. Change its parameters, or use learner='stack'."
            )
        return found

    @contextmanager
    def _blamed(self, member: str, fold: Fold, what: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            cure = "With weights, its fit must take sample_weight." if "sample_weight" in str(error) else ""
            said = f"{type(error).__name__}: {error}"
            raise InputError(
                f"The learner {member} failed on {what} in fold {fold.number} of {len(self.folds)}, with {said}. "
                f"{cure or 'Change its parameters, or choose another.'}",
                cells=[said],  # a library's message may quote anything
            ) from error

    def _clusters(self, rows: Ints) -> Ints | None:
        coarsest = min(self.units, key=np.max)
        return coarsest[rows] if coarsest.max() + 1 < len(coarsest) else None

    @cached_property
    def _curved(self) -> Floats:
        return self.features[:, ~self.is_of_many]

    @cached_property
    def _bases(self) -> list[Waves]:
        return [Waves.of(column) for column in self._curved.T]

    @cached_property
    def _ranks(self) -> Floats:
        """All that a tree reads of a control, and free of rounding. They are coarse, since fewer cuts are quicker."""
        bins = np.clip(len(self.features) // _ROWS_IN_A_BIN, _ROWS_IN_A_BIN, _MOST_BINS)
        return np.column_stack([basis.codes * bins // len(basis.line) for basis in self._bases]).astype(float)


def cross_fit_of(
    learner: Learner,
    features: Floats,
    is_of_many: Bools,
    weights: Floats | None,
    constant: Floats,
    row_order: Ints,
    fold_units: Ints,
    draw_folds: DrawnFolds,
) -> CrossFit:
    """One argument in place of eight."""
    found = CrossFit(learner, features, is_of_many, weights, constant, row_order, fold_units, draw_folds)
    if min(len(fold.train) for fold in found.folds) < _LEAST_TRAINING_ROWS:
        raise InputError("Folds keep clusters whole, and these leave a fold no rows to learn from. Use finer clusters.")
    return found


FOLD_STAGES = (
    Stage("draw_folds", learner_folds_drawn, 1, is_random=lambda inputs: True),
    Stage("learners", cross_fit_of, 1, stored=False),
)


# Predictions


@dataclass(frozen=True)
class Predictions:
    values: Floats
    """One fold's held-out rows by variables by members."""


@dataclass(frozen=True)
class Learned:
    values: Floats
    """Rows by variables."""
    explained: dict[str, Floats]
    """By member, and by the stack's own name: the share of each variable's sum of squares, out of fold."""
    weights: dict[str, Floats]
    """By member, for each variable. Empty unless the learner is a stack."""


def learned_stage(
    name: str, run: Callable[..., Learned], by_fold: Callable[..., Callable[[int], Predictions]], **more: Any
) -> Stage:
    """Each fold's predictions are stored apart, so a fit resumes within a split. The version is also the learners'."""
    return Stage(name, run, 1, pieces=Pieces(_count_folds, by_fold, Predictions, share_memory=False), **more)


class Stacked(NamedTuple):
    """Of one variable."""

    weights: Floats
    explained: Floats
    """By each member, and then by all together."""


def stack(variable: Floats, predictions: Floats) -> Stacked:
    """Short stacking: least squares on the members' out-of-fold predictions, with weights ≥ 0 that sum to 1.

    See Ahrens, Hansen, Schaffer and Wiemann (2025). Both arguments are centred alike and are times √weight.
    """
    from scipy.optimize import nnls

    errors = variable[:, None] - predictions
    root = np.linalg.qr(errors / positive(np.linalg.norm(errors)), mode="r")
    # The direction of this solution makes ‖errors·w‖ least among weights with a given sum.
    weights = nnls(np.vstack([root, np.ones(errors.shape[1])]), np.r_[np.zeros(len(root)), 1])[0]
    weights /= weights.sum()
    left = (np.column_stack([errors, errors @ weights]) ** 2).sum(axis=0)
    total = variable @ variable
    return Stacked(weights, (total - left) / divisor(total))


def learned(values: Floats, stacks: Sequence[Stacked], members: Sequence[str], learner: Learner) -> Learned:
    weights, explained = (np.transpose(part) for part in zip(*stacks, strict=True))
    by_name = dict(zip([*members, learner.name], explained, strict=True))
    return Learned(values, by_name, dict(zip(members, weights, strict=True)) if len(learner.members) > 1 else {})

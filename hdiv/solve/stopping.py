"""Where a cross-validation curve ends, and where its minimum is."""

import math

from hdiv.arrays import Floats, Ints
from hdiv.solve.compiled import kernel

# glmnet ends its path once the fit explains this much, or gains less than this share, but not before so many points.
_FULL_FIT = 0.999
_LEAST_GAIN = 1e-5
_LEAST_POINTS = 5
# A curve is past its minimum once the loss has grown by this factor, so many points on.
_DOUBLED = 2
_POINTS_ON = 10
# It is clearly worse if it has risen by so many standard errors over the folds, or by this factor.
_CLEAR_ERRORS = 2
_CLEAR_FACTOR = 1.25
# Many more columns means this factor, and so many besides.
_MORE_FACTOR = 1.5
_MORE_COLUMNS = 25
_TIE = 1e-10


@kernel(allocates=False, inner=True)
def glmnet_ends(points: int, explained: float, before: float) -> bool:
    """Whether glmnet stops after so many points, given the R² at the last and at the one before."""
    return points >= _LEAST_POINTS and (explained > _FULL_FIT or explained - before < _LEAST_GAIN * explained)


@kernel(allocates=False, inner=True)
def is_past_minimum(by_fold: Floats, total: Floats, sizes: Ints) -> bool:
    """The loss still rises, and has doubled, or is clearly worse with many more columns than at the best point.

    Clearly means that the folds agree, or, where one fold's loss swamps the others', by a quarter.
    """
    best = first_minimum(total)
    last = len(total) - 1
    for g in range(best, last):
        if total[g] > total[last]:
            return False
    if total[last] > _DOUBLED * total[best] and last >= best + _POINTS_ON:
        return True

    folds = len(by_fold)
    mean_rise = 0.0
    for f in range(folds):
        mean_rise += by_fold[f, last] - by_fold[f, best]
    mean_rise /= folds
    squares = 0.0
    for f in range(folds):
        deviation = by_fold[f, last] - by_fold[f, best] - mean_rise
        squares += deviation * deviation
    std_error = math.sqrt(squares / folds) / math.sqrt(folds - 1)
    is_clear = mean_rise > _CLEAR_ERRORS * std_error or total[last] > _CLEAR_FACTOR * total[best]
    return is_clear and sizes[last] >= _MORE_FACTOR * sizes[best] + _MORE_COLUMNS


@kernel(allocates=False)
def first_minimum(losses: Floats) -> int:
    """The least loss. Of those that tie within rounding, the first, which has the largest penalty."""
    best = 0
    for g in range(len(losses)):
        if losses[g] < losses[best] * (1 - _TIE):
            best = g
    return best

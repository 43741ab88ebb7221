"""Folds, and the moments of each that all regressions among a matrix's columns share."""

from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from hdiv.arrays import Bools, Floats, Ints, positive
from hdiv.lasso import EXCLUDED
from hdiv.linalg import SPANNED_BELOW
from hdiv.linalg.tall import take_rows


class FoldMoments(NamedTuple):
    """Sums of products. Index 0 is the whole sample, and f + 1 is the sample without fold f."""

    grams: Floats
    """Only the whole sample's, where the folds' rows are formed on demand."""
    weights: Floats
    """Penalty weights that standardise the columns, and put λ on glmnet's scale."""
    held: Floats
    """By fold, shape (columns, m): the held-out rows, or fewer rows with the same Gram matrix."""
    shifts: Floats
    rows: int


class Foldable(Protocol):
    """What `Columns` offers for the moments of folds."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __getitem__(self, rows: Ints | slice) -> Floats: ...

    def grams_by(self, labels: Ints) -> Floats: ...

    def sums_by(self, labels: Ints, weights: Floats) -> Floats: ...


def draw_folds(rng: Generator, units: Ints, folds: int) -> Ints:
    """Each row's fold, given its unit's number. A unit's rows stay together, and there are no more folds than units."""
    count = int(units.max()) + 1
    return (rng.permutation(count) % min(folds, count))[units]


def fold_rows(labels: Ints) -> list[tuple[Bools, Bools]]:
    """For each fold, the rows that it predicts and the rows that it does not train on.

    With two ways of clustering, a fold is a pair, and trains on the rows that share neither (Chiang, Kato, Ma and
    Sasaki 2022).
    """
    shares = (labels == np.array(fold)[:, None] for fold in product(*map(np.unique, labels)))
    return [(share.all(axis=0), share.any(axis=0)) for share in shares]


def fold_moments(
    data: Foldable, labels: Ints, free: Bools, constant: Floats | None = None, on_demand: bool = False
) -> FoldMoments:
    """A training sample's Gram matrix is the total less its fold's.

    Args:
        free: The columns that are not penalised.
        constant: A column, orthogonal to the data, that each training sample fits as its intercept.
        on_demand: Keep one Gram matrix in place of one for each fold. It suits a few regressions on many columns.
    """
    (n, p), sizes = data.shape, np.bincount(labels)
    constant = np.zeros(n) if constant is None else constant
    masses = np.bincount(labels, constant**2)
    training_masses = positive(masses.sum() - masses)
    sums = data.sums_by(labels, constant) if masses.any() else np.zeros((len(sizes), p))
    means = -sums / training_masses[:, None]
    held = np.zeros((len(sizes), p, min(sizes.max(), p)))
    if sizes.max() > p:
        parts = data.grams_by(labels)
        total = parts.sum(axis=0)
        for f, mean in enumerate(means):
            _root(parts[f] + (masses.sum() + training_masses[f]) * np.outer(mean, mean), held[f])
    else:
        whole = data[:]
        total = whole.T @ whole
        for f, mean in enumerate(means):
            rows = np.flatnonzero(labels == f)
            held[f, :, : len(rows)] = (take_rows(whole, rows) - np.outer(constant[rows], mean)).T
    shifts = np.sqrt(masses.sum()) * means
    squares = np.vstack([np.diag(total), np.diag(total) - np.einsum("fcr,fcr->fc", held, held) + shifts**2])
    weights = np.sqrt(np.maximum(squares, 0) * np.r_[n, n - sizes][:, None]) * ~free
    # A dummy can be constant in a training sample.
    weights[squares <= SPANNED_BELOW * squares[0]] = EXCLUDED
    if on_demand:
        return FoldMoments(total[None], weights, held, shifts, n)
    grams = np.empty((len(sizes) + 1, p, p))
    grams[0], signs = total, np.append(np.full(held.shape[2], -1.0), 1)
    for gram, part, shift in zip(grams[1:], held, shifts, strict=True):
        both = np.concatenate([part, shift[:, None]], axis=1)
        np.matmul(both, (both * signs).T, out=gram)
        gram += total
    return FoldMoments(grams, weights, held, np.empty((len(sizes), 0)), n)


def _root(gram: Floats, out: Floats) -> None:
    """Fill `out` so that out outᵀ is the Gram matrix, whatever its rank and units."""
    from scipy.linalg.lapack import dpstrf

    scale = np.sqrt(positive(np.diag(gram)))
    factor, order, rank, _ = dpstrf(gram / scale / scale[:, None], lower=True)
    out[order - 1, :rank] = np.tril(factor)[:, :rank] * scale[order - 1, None]

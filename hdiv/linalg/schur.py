"""The Gram matrix of sets of dummies net of the largest set, which `hdiv.linalg.dummies` solves with.

It falls into blocks, such as the judges of each court. Those are factorised where that is affordable, and the
whole is otherwise solved by conjugate gradients.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.sparse.csgraph import connected_components

from hdiv.arrays import Floats, Ints, divisor
from hdiv.errors import ConvergenceError

WIDEST_BLOCK = 6000
MOST_WORK = 1e9
"""Cells times the width of the widest block, which is what exact leverages cost: a few seconds."""
_NARROWEST_BLOCK = 64
"""Smaller blocks are joined, since each costs some calls."""
_SPANNED_BELOW = 1e-9
_UNLINKED_BELOW = 1e-12
_MANY_COLUMNS = 8


def schur_complement(gram: Any, cross: Any, means: Any, sets: Ints, cells: int) -> "FactoredSchur | IteratedSchur":
    """For gram − crossᵀ·means. `sets` gives each column's set."""
    scale = _lengths(gram)
    components = _linked(abs(gram), abs(cross))
    work_to_form = (np.diff(cross.indptr).astype(float) ** 2).sum()
    if not _is_affordable(components, cells) and work_to_form > 10 * gram.shape[0] * _NARROWEST_BLOCK:
        return IteratedSchur(gram, cross, means, components, sets)
    unit = (gram - cross.T @ means).multiply(1 / scale).multiply(1 / scale[:, None]).tocsr()
    # A column that every level of the first set shares, such as the intercept, links levels only until it is removed.
    unit.data[np.abs(unit.data) <= _UNLINKED_BELOW] = 0
    unit.eliminate_zeros()
    components = connected_components(unit, directed=False)[1]
    if _is_affordable(components, cells):
        return FactoredSchur(unit, scale, components)
    return IteratedSchur(gram, cross, means, components, sets)


def _lengths(gram: Any) -> Floats:
    """Of the columns. An empty one is given an infinite length, so that dividing by it leaves 0."""
    squares = gram.diagonal()
    return np.sqrt(divisor(squares))


def _linked(gram: Any, cross: Any) -> Ints:
    """A label for each column, shared by those that a chain of rows and levels connects."""
    links = sparse.block_array([[gram, cross.T], [cross, None]], format="csr")
    return np.unique(connected_components(links, directed=False)[1][: gram.shape[0]], return_inverse=True)[1]


def _is_affordable(components: Ints, cells: int) -> bool:
    widest = int(np.bincount(components).max())
    return widest <= WIDEST_BLOCK and widest * cells <= MOST_WORK


class _Block(NamedTuple):
    kept: Ints
    spanned: Ints
    root: Floats
    """root·rootᵀ inverts the block of the kept columns."""


class FactoredSchur:
    is_exact = True

    def __init__(self, unit: Any, scale: Floats, components: Ints) -> None:
        self._unit, self._scale = unit, scale
        sizes = np.bincount(components)
        self.is_fine = sizes.max() <= _NARROWEST_BLOCK
        joined = (np.cumsum(sizes) - sizes) // _NARROWEST_BLOCK
        self.block_of = np.unique(joined, return_inverse=True)[1][components]
        order = np.argsort(self.block_of, kind="stable")
        self._blocks = [self._factorise(c) for c in np.split(order, np.cumsum(np.bincount(self.block_of))[:-1])]
        self.rank = sum(len(block.kept) for block in self._blocks)

    def solve(self, sums: Floats, less: Floats | float) -> Floats:
        right, solution = sums - less, np.zeros_like(sums)
        for kept, _, root in self._blocks:
            solution[kept] = _inverse_times(root, right[kept])
        return solution

    def whitened(self, *matrices: Any) -> list[Any]:
        """Sparse matrices times a root of the inverse.

        The products are sparse where all components are small. Otherwise they are dense, in the blocks that are
        touched.
        """
        if self.is_fine:
            return [matrix @ self._sparse_root for matrix in matrices]
        touched = np.unique(np.concatenate([self.block_of[matrix.indices] for matrix in matrices]))
        blocks = [self._blocks[b] for b in touched] or self._blocks[:1]
        parts = ([matrix[:, kept] @ root for kept, _, root in blocks] for matrix in matrices)
        return [own[0] if len(own) == 1 else np.hstack(own) for own in parts]

    @cached_property
    def _sparse_root(self) -> Any:
        kept = np.concatenate([block.kept for block in self._blocks])
        roots = sparse.block_diag([sparse.coo_array(block.root) for block in self._blocks], format="coo")
        return sparse.csr_array((roots.data, (kept[roots.row], roots.col)), (len(self._scale), self.rank + 1))

    def quadratic_forms(self, vectors: Any) -> Floats:
        """vᵀ·inverse·v for each column v of a sparse matrix."""
        forms, vectors = np.zeros(vectors.shape[1]), vectors.tocsr()
        for kept, _, root in self._blocks:
            part = vectors[kept].T.tocsr()
            used = np.flatnonzero(np.diff(part.indptr))
            for some in np.array_split(used, len(used) // 1024 + 1):
                forms[some] += ((part[some] @ root) ** 2).sum(axis=1)
        return forms

    def null_spaces(self) -> Iterator[tuple[Ints, Floats]]:
        """For each block that has some: its columns, and the combinations of them that the first set spans."""
        for kept, spanned, root in self._blocks:
            spanned = spanned[np.isfinite(self._scale[spanned])]
            if len(spanned):
                cross = self._unit[kept][:, spanned].toarray() * np.outer(self._scale[kept], self._scale[spanned])
                yield np.r_[kept, spanned], np.vstack([-root @ (root.T @ cross), np.eye(len(spanned))])

    def _factorise(self, columns: Ints) -> _Block:
        matrix = self._unit[columns][:, columns].toarray(order="F")
        if matrix.diagonal().max() <= _SPANNED_BELOW:  # LAPACK would take the first pivot however small
            return _Block(columns[:0], columns, np.empty((0, 0)))
        factor, order, rank, _ = dpstrf(matrix, tol=_SPANNED_BELOW, lower=True, overwrite_a=True)
        kept, spanned = np.split(columns[order - 1], [rank])
        root = np.triu(dtrtri(factor[:rank, :rank], lower=True)[0].T)
        root /= self._scale[kept, None]
        return _Block(kept, spanned, np.ascontiguousarray(root))


def _inverse_times(root: Floats, right: Floats) -> Floats:
    """root·rootᵀ·right, for an upper triangular root. Its zeros are worth skipping only for many columns."""
    if right.shape[1] < _MANY_COLUMNS or not root.size:
        return root @ (root.T @ right)
    half = dtrmm(1.0, root.T, right.T, side=1, lower=True, trans_a=True)
    return dtrmm(1.0, root.T, half, side=1, lower=True, overwrite_b=True).T


class ConjugateGradients:
    """Solves with gram − crossᵀ·means, and never forms it."""

    def __init__(self, gram: Any, cross: Any, means: Any) -> None:
        self._gram, self._means, self._scale = gram, means, _lengths(gram)
        self._cross_transposed = cross.T.tocsr()

    def solve(self, sums: Floats, less: Floats | float, tolerance: float | None = None) -> Floats:
        """`tolerance` bounds the equations' error, where each dummy has length 1. By default ten digits are right."""
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator(self._gram.shape, lambda x: self._times(x / self._scale) / self._scale, dtype=float)
        sizes = np.linalg.norm(sums / self._scale[:, None], axis=0)
        solution = (sums - less) / self._scale[:, None]
        for column, size in zip(solution.T, sizes, strict=True):
            # A column that is already net of the dummies leaves only rounding, which no solution can remove.
            rtol, atol = (1e-10, 1e-11 * (size + 1)) if tolerance is None else (0, tolerance)
            column[:], failed = cg(operator, column, rtol=rtol, atol=atol, maxiter=10 * len(column) + 1000)
            if failed:
                raise ConvergenceError("The dummies and fixed effects could not be removed. Use fewer sets of them.")
        return solution / self._scale[:, None]

    def _times(self, effects: Floats) -> Floats:
        return self._gram @ effects - self._cross_transposed @ (self._means @ effects)


class IteratedSchur(ConjugateGradients):
    is_exact = False

    def __init__(self, gram: Any, cross: Any, means: Any, components: Ints, sets: Ints) -> None:
        super().__init__(gram, cross, means)
        self.rank = int(np.isfinite(self._scale).sum()) - self._nullity(components, sets)

    def _nullity(self, components: Ints, sets: Ints) -> int:
        """How often a set's dummies in one component add up to what the first set spans.

        Subtler cases are missed, so `rank` is only a bound. For plain dummies, `DummyProjection.rank` is exact.
        """
        count = 0
        for label in np.unique(sets):
            members = (sets == label) & np.isfinite(self._scale)
            left = np.bincount(components, members * self._times(members * 1.0))
            total = np.bincount(components, members * self._gram.diagonal())
            count += int(((left <= _SPANNED_BELOW * total) & (total > 0)).sum())
        return count

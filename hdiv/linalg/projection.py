"""The projection H on the absorbed effects and some columns, and its residual maker M = I − H."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.linalg.columns import Columns, Combination, Memo, as_columns, intercept
from hdiv.linalg.rank import whitener
from hdiv.linalg.tall import row_blocks

_TRUSTED_ABOVE = 1e-4
"""A Gram matrix has half the digits of the data. A column with less than this share of its own is measured on rows."""
_ROUNDING = 2e-13
_ROUNDING_OF_ITERATIONS = 1e-10
"""What rounding leaves of a column that others span, per unit of their coefficients. Several effects iterate."""
NEGLIGIBLE = 1e-7
"""The share of a column's spread that counts as nothing. Single precision, as in Stata's files, rounds at 6e-8."""
_WIDE_FROM, _SLOW_FROM = 24, 2**19
"""Columns, and cells, from which residuals take longer to find than to recall."""
_COLUMNS_RECALLED = 3
_PANEL = 50


class Projection:
    """H = (projection on the effects and coded dummies) + QQᵀ, where Q = [net dense columns · transform, extra].

    The result is the same for any basis of the columns: a cubic in the calendar year is as good as a centred one.

    Args:
        gram: That of the dense columns, if it is at hand.
        floors: The share of each column that it must add to the others to count. By default, any more than rounding.
        among: Which columns to project on. The others are held for `with_transform`.
    """

    def __init__(
        self, columns: Columns, gram: Floats | None = None, floors: Floats | None = None, among: Bools | None = None
    ) -> None:
        dense = columns.dense
        gram = dense.T @ dense if gram is None else gram
        self.rows = len(columns)
        self._has_codes = bool(columns.sets)
        self._effects = columns.effects
        self.dummies = columns.dummies
        self.net = as_columns(dense)
        """The dense columns, net of the dummies."""
        self.gram = gram
        """Of `net`."""
        self._sizes = np.sqrt(gram.diagonal())
        if columns.sets and dense.shape[1]:
            sums = self.dummies.sums(dense)
            coefficients = self.dummies.solve(sums)
            self.net = Combination(dense, self.net.on_dense, self.dummies, -coefficients)
            self.gram = gram - sums.T @ coefficients
        rounding = _ROUNDING if len(self.dummies.sets) == 1 else _ROUNDING_OF_ITERATIONS
        floors = np.zeros(columns.shape[1]) if floors is None else floors
        chosen = np.arange(dense.shape[1]) if among is None else np.flatnonzero(among[columns.is_dense])
        self.transform, self.spanned = self._orthonormal(chosen, rounding, floors[columns.is_dense])
        """`spanned` has a column for each combination of the dense columns that is 0, net of the dummies."""
        self.extra = np.empty((self.rows, 0))
        self.memo = Memo()
        self._of_transform = Memo()
        self._recent = Memo(most=_COLUMNS_RECALLED)
        self._inner: Projection | None = None

    @property
    def rank(self) -> int:
        return self.dummies.rank + self.transform.shape[1] + self.extra.shape[1]

    @property
    def rows_left(self) -> int:
        return max(self.rows - self.rank, 1)

    @property
    def residual_trace(self) -> float:
        """tr M, by which the residuals' sum of squares is divided to give the errors' variance."""
        return self.rows_left

    @property
    def column_rank(self) -> int:
        """What the columns add to the rank of the absorbed effects, without the extra ones."""
        return self.transform.shape[1] + (self.dummies.rank - self._effects.rank if self._has_codes else 0)

    def with_transform(self, transform: Floats) -> "Projection":
        """The same dummies with another Q. Columns of Q that are shorter than 1 make a ridge regression."""
        changed = self._fresh()
        changed.transform = transform
        changed._of_transform, changed._recent, changed._inner = Memo(), Memo(most=_COLUMNS_RECALLED), None
        return changed

    def with_extra(self, net: Floats) -> "Projection":
        """Also on a few more columns, which are already net of this projection."""
        changed = self._fresh()
        changed.extra = np.hstack([self.extra, net @ whitener(net.T @ net)])
        return changed

    def without_dummies(self, constant: Floats) -> "Projection":
        """On the intercept and Q alone, for work that cannot afford the leverages of many effects."""
        changed = self._fresh()
        changed.dummies, changed._recent = intercept(constant), Memo(most=_COLUMNS_RECALLED)
        return changed

    def residuals(self, values: Floats, is_net: bool = False) -> Floats:
        """M times a vector, or times a matrix. `is_net` says that the absorbed effects are already removed."""
        columns = values.reshape(self.rows, -1)
        removes_dummies = self._has_codes or not is_net
        width = self.transform.shape[1] + _WIDE_FROM * self._has_codes
        if width >= _WIDE_FROM and self.rows * width >= _SLOW_FROM and 0 < columns.shape[1] <= _COLUMNS_RECALLED:
            left = np.column_stack([self._recalled(column, removes_dummies) for column in columns.T])
        else:
            left = self._residuals(columns, removes_dummies)
        if self.extra.size:
            left -= self.extra @ (self.extra.T @ left)
        return left.reshape(values.shape)

    def _residuals(self, columns: Floats, removes_dummies: bool) -> Floats:
        """Without the extra columns."""
        left = self.dummies.residuals(columns) if removes_dummies else columns.copy()
        if self.transform.size:
            left -= self.basis.times(self.basis.cross(left))
        return left

    def _recalled(self, column: Floats, removes_dummies: bool) -> Floats:
        """Many stages want the residuals of the same few columns, and each would take two passes over the data."""
        key = (hash(column.tobytes()), removes_dummies)
        return self._recent(key, lambda: self._residuals(column[:, None].copy(), removes_dummies))

    def coefficients(self, values: Floats) -> Floats:
        """Those of least squares, on the dense columns."""
        return self.transform @ self.basis.cross(values)

    def dense_residuals(self, chosen: Ints) -> Floats:
        """The coefficients on `net` of M times some of its columns."""
        return np.eye(len(self.gram))[:, chosen] - self.transform @ (self.transform.T @ self.gram[:, chosen])

    def column_residuals(self, columns: Columns) -> Combination:
        """M times some columns, whose dense ones are the last of those that this projection holds."""
        dense, count = self.net.dense, len(self.gram)
        on_net = np.zeros((count, columns.shape[1]))
        on_net[:, columns.is_dense] = self.dense_residuals(np.arange(count - columns.dense.shape[1], count))
        if not columns.sets:
            return self.net @ on_net
        coded = columns.select(np.flatnonzero(~columns.is_dense)).net_of(self.dummies)
        on_net[:, ~columns.is_dense] = -self.transform @ (coded.cross(dense) @ self.transform).T
        on_sparse = np.zeros((len(coded.on_sparse), columns.shape[1]))
        on_sparse[:, ~columns.is_dense] = coded.on_sparse
        if self.net.sparse is not None:
            on_sparse[-len(self.net.on_sparse) :] += self.net.on_sparse @ on_net
        return Combination(dense, on_net, coded.sparse, on_sparse)

    @cached_property
    def basis(self) -> Combination:
        """Q, without the extra columns."""
        return self._part_of_basis(slice(None))

    def _part_of_basis(self, columns: slice) -> Combination:
        transform = self.transform[:, columns]
        used = np.flatnonzero(transform.any(axis=1)).max(initial=-1) + 1
        return replace(self.net @ transform, dense=self.net.dense[:, :used], on_dense=transform[:used])

    def building_on(self, inner: "Projection") -> "Projection":
        """Itself, reusing the leverages of `inner`, which has the same dummies and the first of its dense columns."""
        rank, used = inner.transform.shape[1], len(inner.basis.on_dense)
        if self.transform.shape[1] >= rank and not self.transform[used:, :rank].any():
            self._inner = inner
        return self

    def factor(self, rows: Ints, together: int) -> Floats:
        """Rows whose products give H within each run of `together`, but for the largest set of dummies' part."""
        return np.hstack([self.dummies.factor(rows, together), self.dense_factor(rows)])

    def dense_factor(self, rows: Ints | slice) -> Floats:
        """Some rows of Q, with the extra columns."""
        return np.hstack([self.basis[rows], self.extra[rows]])

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of H."""
        return self.dummies.leverage + self.dense_leverage() + np.einsum("ij,ij->i", self.extra, self.extra)

    def dense_leverage(self) -> Floats:
        """The part of `leverage` that is due to Q, without the extra columns."""

        def compute() -> Floats:
            known = 0 if self._inner is None else self._inner.transform.shape[1]
            leverage = np.zeros(self.rows) if self._inner is None else self._inner.dense_leverage().copy()
            # The transform is mostly triangular, so its first columns need few of the data's.
            starts = range(known, self.transform.shape[1], _PANEL)
            panels = [self._part_of_basis(slice(first, first + _PANEL)) for first in starts]
            for rows in row_blocks(self.rows, len(self.transform)):
                for part in (panel[rows] for panel in panels):
                    leverage[rows] += np.einsum("ij,ij->i", part, part)
            return leverage

        return self._of_transform("leverage", compute)

    def determined(self) -> Bools:
        """Which dense columns have the same coefficient in every least-squares solution."""
        shares = np.abs(self.spanned) * self._sizes[:, None]
        return (self._sizes > 0) & ~(shares > 1e-5 * shares.max(axis=0, initial=0)).any(axis=1)

    def _fresh(self) -> "Projection":
        changed = copy(self)
        changed.__dict__ = {name: value for name, value in vars(self).items() if name not in ("basis", "leverage")}
        changed.memo = Memo()
        return changed

    def _orthonormal(self, chosen: Ints, rounding: float, floors: Floats) -> tuple[Floats, Floats]:
        """Coefficients of an orthonormal basis of the chosen columns, and of the combinations of them that are 0.

        Each round takes the columns that a Gram matrix determines well, and forms a new one from what they leave of
        the others.
        """
        candidates = np.eye(len(self.gram))[:, chosen]
        gram = self.gram[np.ix_(chosen, chosen)]
        is_ready = gram.diagonal() > _TRUSTED_ABOVE * self._sizes[chosen] ** 2
        transform, spanned = candidates[:, :0], candidates[:, :0]
        while True:
            white = whitener(gram * np.outer(is_ready, is_ready), _TRUSTED_ABOVE)
            transform = np.hstack([transform, candidates @ white])
            is_left = ~white.any(axis=1)
            if not is_left.any():
                return transform, spanned
            chosen = chosen[is_left]
            candidates, gram = self._measured(candidates[:, is_left], transform)
            noise = rounding * np.linalg.norm(candidates * self._sizes[:, None], axis=0)
            is_live = np.sqrt(gram.diagonal()) > np.maximum(noise, (floors * self._sizes)[chosen])
            spanned = np.hstack([spanned, candidates[:, ~is_live]])
            chosen, candidates, gram = chosen[is_live], candidates[:, is_live], gram[np.ix_(is_live, is_live)]
            is_ready = np.ones(len(chosen), bool)

    def _measured(self, candidates: Floats, transform: Floats) -> tuple[Floats, Floats]:
        """The candidates net of a basis, and their Gram matrix, from the rows."""
        candidates = candidates - transform @ (transform.T @ (self.gram @ candidates))
        left, dense = self.net @ candidates, self.net.dense
        gram, cross = np.zeros((left.shape[1],) * 2), np.zeros_like(candidates)
        for block in row_blocks(*dense.shape):
            part = left[block]
            gram += part.T @ part
            cross += dense[block].T @ part
        # What the first step left of the basis is small, so taking it out of the Gram matrix costs no digits.
        overlap = transform.T @ cross
        gram -= overlap.T @ overlap
        np.fill_diagonal(gram, np.maximum(gram.diagonal(), 0))
        return candidates - transform @ overlap, gram

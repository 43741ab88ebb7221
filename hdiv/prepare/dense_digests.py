"""The hashes that coded columns would have if they were dense, as they all were in 0.1.0.

Days of computing can be cached under those, so a slow method goes on using them. The columns are formed a few at a
time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdiv.pipeline.keys import column_hasher
from hdiv.prepare.rows import UsedRows
from hdiv.prepare.scaling import standardise
from hdiv.prepare.terms import Term
from hdiv.solve.columns import Columns

_MOST_CELLS = 2**31
"""More could not have been held dense on most machines, and would take minutes to hash."""
_CELLS_AT_ONCE = 2**23


@dataclass(frozen=True)
class DenseDigests:
    columns: Columns
    terms: Sequence[Term]
    n_endogenous: int
    n_controls: int
    rows: UsedRows
    standardize: bool

    @classmethod
    def of(
        cls, with_outcome: Columns, terms: Sequence[Term], m: int, p: int, rows: UsedRows, standardize: bool
    ) -> "DenseDigests | None":
        if not with_outcome.sets or len(with_outcome) * len(terms) > _MOST_CELLS:
            return None
        return cls(with_outcome.select(slice(1, None)), terms, m, p, rows, standardize)

    def __call__(self) -> dict[str, str]:
        (n, width), m = self.columns.shape, self.n_endogenous
        X, Z = column_hasher(n, m + self.n_controls), column_hasher(n, width - m)
        dense = iter(self.columns.dense.T)
        for part in np.array_split(np.arange(width), n * width // _CELLS_AT_ONCE + 1):
            coded = iter(self._formed([self.terms[j] for j in part if not self.columns.is_dense[j]]).T)
            for j in part:
                column = np.ascontiguousarray(next(dense if self.columns.is_dense[j] else coded))
                for hasher in [X] * bool(j < m + self.n_controls) + [Z] * bool(j >= m):
                    hasher.update(column.data)
        return {"X": X.hexdigest(), "Z": Z.hexdigest()}

    def _formed(self, terms: Sequence[Term]) -> np.ndarray:
        matrix = np.empty((len(self.columns), len(terms)), order="F")
        for column, term in zip(matrix.T, terms, strict=True):
            column[:] = term.values()
        scales = standardise(matrix, [term.name for term in terms], self.rows).scales
        return matrix if self.standardize else matrix * scales

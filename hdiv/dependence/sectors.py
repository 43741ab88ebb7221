"""The shares of a shift-share design, and what is known of their sectors."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, json_array
from hdiv.linalg.tall import row_blocks

_MULTIPLIED_DENSE_FROM = 0.07
"""The share of filled cells from which dense blocks of rows are multiplied sooner than the sparse matrix."""


@dataclass(frozen=True, eq=False)
class Sectors:
    shares: Any
    """Rows by sectors: SciPy's `csr_array`, or a plain array where that takes less room."""
    names: tuple[str, ...]
    clusters: Ints
    """Each sector's, from 0. Sectors are alone in theirs unless the user says otherwise."""
    shocks: Floats
    """Each sector's, or none."""

    @property
    def cluster_count(self) -> int:
        return int(self.clusters.max()) + 1

    @property
    def are_clustered(self) -> bool:
        return self.cluster_count < len(self.names)

    def on(self, kept: Bools) -> "Sectors":
        """Some rows. A sector in which none of them has a share stays, and counts for nothing."""
        return self if kept.all() else replace(self, shares=self.shares[np.flatnonzero(kept)])

    def by_cluster(self, values: Floats) -> Floats:
        """The sums over each cluster of an array with a row for each sector."""
        from scipy.sparse import csc_array

        count = len(self.clusters)
        return csc_array((np.ones(count), self.clusters, np.arange(count + 1))) @ values

    def sums(self, sparse: Any) -> Any:
        """A sparse matrix times the shares. SciPy would copy dense ones whole."""
        if isinstance(self.shares, np.ndarray):
            return np.column_stack([sparse @ column for column in self.shares.T])
        return sparse @ self.shares

    def gram(self, constant: Floats) -> Floats:
        """SᵀS, for the shares S with each row times its `constant`."""
        shares = self.shares
        if shares.size < _MULTIPLIED_DENSE_FROM * shares.shape[0] * shares.shape[1]:
            return (shares.T @ shares.multiply(constant[:, None] ** 2)).toarray()
        blocks = (dense(shares[rows]) * constant[rows, None] for rows in row_blocks(*shares.shape))
        return np.asarray(sum(block.T @ block for block in blocks))

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, for keys and for `from_arrays`."""
        parts = {"dense": self.shares}
        if not isinstance(self.shares, np.ndarray):
            parts = {part: getattr(self.shares, part) for part in ("data", "indices", "indptr")}
        names = json_array(self.names)
        return parts | {"names": names, "clusters": self.clusters, "shocks": self.shocks}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Sectors":
        from scipy.sparse import csr_array

        names = tuple(json.loads(arrays["names"].tobytes()))
        shares = arrays.get("dense")
        if shares is None:
            parts = (arrays["data"], arrays["indices"], arrays["indptr"])
            shares = csr_array(parts, shape=(len(arrays["indptr"]) - 1, len(names)))
        return cls(shares, names, arrays["clusters"], arrays["shocks"])


def dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

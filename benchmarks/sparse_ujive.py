"""UJIVE written directly on SciPy's sparse matrices, for models of dummies alone: the baseline for such designs."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

Sets = Sequence[list[str]]
"""Sets of dummies. Each is the interaction of some columns."""
_NO_EIGENVALUE = 1e-9
_FULL_LEVERAGE = 1 - 1e-7
_ROWS_AT_ONCE = 5000


def dummies(table: pd.DataFrame, columns: list[str]) -> sparse.csr_array:
    codes = table.groupby(columns).ngroup().to_numpy()
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def projection(table: pd.DataFrame, sets: Sets) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The projection on the sets, and its diagonal. The first set is removed by group means."""
    first = dummies(table, sets[0])
    shares = 1 / first.sum(0)

    def means(x: np.ndarray) -> np.ndarray:
        return first @ (shares * (first.T @ x))

    if len(sets) == 1:
        return means, first @ shares
    others = sparse.hstack([dummies(table, columns) for columns in sets[1:]], format="csr")
    group_means = sparse.diags_array(shares) @ (first.T @ others)
    values, vectors = np.linalg.eigh((others.T @ others - others.T @ first @ group_means).toarray())
    spanned = values > _NO_EIGENVALUE * values[-1]
    root = vectors[:, spanned] / np.sqrt(values[spanned])

    # Rows of one cell have one leverage.
    cells = table.groupby(list(dict.fromkeys(name for columns in sets for name in columns))).ngroup()
    _, examples, cell = np.unique(cells, return_index=True, return_inverse=True)
    mean_root = group_means @ root
    blocks = np.array_split(examples, len(examples) // _ROWS_AT_ONCE + 1)
    leverage = np.concatenate([((others[rows] @ root - first[rows] @ mean_root) ** 2).sum(1) for rows in blocks])

    def project(x: np.ndarray) -> np.ndarray:
        fit = others @ (root @ (root.T @ (others.T @ (x - means(x)))))
        return means(x) + fit - means(fit)

    return project, first @ shares + leverage[cell]


def ujive(table: pd.DataFrame, outcome: str, endogenous: str, controls: Sets, everything: Sets) -> tuple[float, float]:
    """The estimate, and its standard error under heterogeneous effects. `everything` spans instruments and controls."""
    while True:
        keep = np.all([table.groupby(columns)[outcome].transform("size") > 1 for columns in everything], axis=0)
        if keep.all():
            on_all, leverage = projection(table, everything)
            keep = leverage < _FULL_LEVERAGE
            if keep.all():
                break
        table = table[keep]
    on_controls, control_leverage = projection(table, controls)
    y = table[outcome].to_numpy(float)
    d = table[endogenous].to_numpy(float)
    ratio = (leverage - control_leverage) / (1 - leverage)
    v = d - on_all(d)
    instrument = on_all(d) - on_controls(d) - ratio * v
    estimate = instrument @ y / (instrument @ d)
    e = y - estimate * d
    scores = instrument * (e - on_controls(e)) + (on_all(e) - on_controls(e) - ratio * e + on_all(ratio * e)) * v
    return estimate, np.linalg.norm(scores) / abs(instrument @ d)

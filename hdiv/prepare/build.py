"""From data and a specification to a `Sample`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.prepare.sample import Sample
from hdiv.read.source import read_table
from hdiv.spec import Spec


def build_sample(data: Any, spec: Spec) -> Sample:
    if spec.formula or spec.absorb or spec.weights:
        raise NotImplementedError("formula, absorb and weights")
    frame = read_table(data, read=spec.read)
    named = {spec.outcome, *spec.endogenous, *spec.controls, *spec.instruments, *spec.cluster}

    def match(patterns: Sequence[str]) -> list[str]:
        found: list[str] = []
        for pattern in patterns:
            hits = (
                [pattern]
                if pattern in frame
                else [c for c in frame if fnmatchcase(c, pattern) and c not in named]
            )
            if not hits:
                raise InputError(f"No column matches {pattern!r}.{suggest(pattern, frame.columns)}")
            found += hits
        return found

    roles = [match(r) for r in ([spec.outcome], spec.endogenous, spec.controls, spec.instruments)]
    y, D, W, E = (frame[r].to_numpy(float) for r in roles)
    clusters = [pd.factorize(frame[c])[0] for c in spec.cluster]
    return _finish(y[:, 0], D, W, E, spec, [n for r in roles for n in r], clusters)


def sample_from_arrays(
    y: Floats, D: Floats, W: Floats, E: Floats, spec: Spec, names: Sequence[str] | None = None
) -> Sample:
    """`names` lists the outcome and then every column; by default y, d0..., x0..., z0..."""
    if names is None:
        names = ["y"] + [f"{s}{j}" for s, A in zip("dxz", (D, W, E)) for j in range(A.shape[1])]
    return _finish(y, D, W, E, spec, list(names), [])


def _finish(
    y: Floats, D: Floats, W: Floats, E: Floats, spec: Spec, names: list[str], clusters: list[Any]
) -> Sample:
    E = E[:, :0] if spec.method == "ols" else E
    A = np.asfortranarray(np.column_stack([y, D, W, E]), dtype=float)
    n, m, p = len(y), D.shape[1], W.shape[1]
    mean = A.mean(0)
    A -= mean
    size = np.sqrt((A * A).mean(0))
    dropped = {names[j]: "constant" for j in np.flatnonzero(size <= 1e-13 * abs(mean))}
    live = [j for j in range(1 + m, A.shape[1]) if names[j] not in dropped]
    U = A[:, live] / size[live] / np.sqrt(n)
    if spec.method in ("ols", "2sls"):
        Q = U[:, :0]
        for j, u in zip(live, U.T):
            u = u - Q @ (Q.T @ u)
            u = u - Q @ (Q.T @ u)
            if np.linalg.norm(u) < 1e-9:
                dropped[names[j]] = "spanned by earlier columns"
            else:
                Q = np.column_stack([Q, u / np.linalg.norm(u)])
    else:
        for a, b in zip(*np.nonzero(np.triu(abs(U.T @ U), 1) > 1 - 1e-13)):
            dropped.setdefault(names[live[b]], f"copy of {names[live[a]]!r}")
    use = [j for j in range(1, A.shape[1]) if names[j] not in dropped]
    scale = np.where(size > 0, size, 1) if spec.standardize else np.ones(len(size))
    A /= scale
    endogenous, x = tuple(names[1 : 1 + m]), [j for j in use if j <= m + p]
    controls = tuple(names[j] for j in x[m:])
    targets = endogenous + controls if spec.targets == "all" else spec.targets or endogenous or controls
    return Sample(
        y=A[:, 0].copy(),
        columns=np.asfortranarray(A[:, use]),
        outcome=names[0],
        endogenous=endogenous,
        controls=controls,
        instruments=tuple(names[j] for j in use if j > m + p),
        targets=targets,
        keep=np.array([c in spec.keep for c in controls], bool),
        y_mean=float(mean[0]),
        y_scale=float(scale[0]),
        x_mean=mean[x],
        x_scale=scale[x],
        clusters=np.array(clusters, np.int64).reshape(-1, n),
        effects=np.zeros((0, n), np.int64),
        absorbed_dof=1,
        cluster_absorbed_dof=1,
        n_missing=0,
        missing={},
        dropped=dropped,
        unidentified={},
    )

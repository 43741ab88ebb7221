"""Which columns others span, and inverses that allow for it. None of these depends on the columns' units."""

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.solve import SPANNED_BELOW


def _unit_diagonal(gram: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    return gram / scale / scale[:, None], scale


def independent(gram: Floats) -> Ints:
    """The columns that earlier ones do not span."""
    unit, _ = _unit_diagonal(gram)
    try:
        if (np.diag(np.linalg.cholesky(unit)) ** 2 > SPANNED_BELOW).all():
            return np.arange(len(gram))
    except np.linalg.LinAlgError:
        pass
    rows, kept = np.empty_like(unit), list[int]()
    for j in range(len(unit)):
        row = unit[j] - rows[: len(kept), j] @ rows[: len(kept)]
        if row[j] > SPANNED_BELOW:
            rows[len(kept)] = row / np.sqrt(row[j])
            kept.append(j)
    return np.array(kept, np.int64)


def whitener(gram: Floats) -> Floats:
    """T such that the columns times T are an orthonormal basis of their span. TTᵀ is a generalised inverse."""
    kept, (unit, scale) = independent(gram), _unit_diagonal(gram)
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = np.linalg.inv(np.linalg.cholesky(unit[np.ix_(kept, kept)])).T / scale[kept, None]
    return transform


def generalised_inverse(gram: Floats) -> tuple[Floats, Bools]:
    """An inverse, and the columns that no others span, for which every such inverse gives the same estimate."""
    transform, (unit, scale) = whitener(gram), _unit_diagonal(gram)
    inverse, skipped = transform @ transform.T, ~transform.any(axis=1)
    finite_scale = np.where(np.isfinite(scale), scale, 0)
    involvement = (inverse * np.outer(finite_scale, finite_scale)) @ unit[:, skipped]
    return inverse, ~skipped & (np.abs(involvement) < 1e-4).all(axis=1)


def ill_posedness(gram: Floats) -> float:
    """The paper's ω: the reciprocal of the smallest eigenvalue."""
    values = np.linalg.eigvalsh(gram)
    return float(1 / values[0]) if values[0] > 1e-15 * values[-1] else np.inf

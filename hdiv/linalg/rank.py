"""Which columns others span, and inverses that allow for it. None of these depends on the columns' units."""

import numpy as np

from hdiv.arrays import Bools, Floats, Ints, divisor
from hdiv.linalg import SPANNED_BELOW

_ROUNDING = 1e-4
"""How far rounding can move a pivot, per unit of the squared coefficients that gave it, as a share of the limit."""


def submatrix(square: Floats, columns: Ints) -> Floats:
    return square.take(len(square) * columns[:, None] + columns)


def _unit_diagonal(gram: Floats) -> tuple[Floats, Floats]:
    diagonal = gram.diagonal()
    scale = np.sqrt(divisor(diagonal))
    return gram / (scale * scale[:, None]), scale


def _inverse_if_regular(unit: Floats, limit: float) -> Floats | None:
    from scipy.linalg.lapack import dtrtri

    try:
        factor = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return None
    if not (factor.diagonal() ** 2 > limit).all():
        return None
    inverse = dtrtri(factor.T)[0] if len(factor) else factor
    return inverse if (np.einsum("ij,ij->j", inverse, inverse) * _ROUNDING * limit < 1).all() else None


def _eliminate(unit: Floats, limit: float) -> tuple[Ints, Floats]:
    """The columns that earlier ones do not span, and the inverse transposed Cholesky factor of their block."""
    rows, inverse, kept = np.empty_like(unit), np.zeros_like(unit), list[int]()
    for j in range(len(unit)):
        k = len(kept)
        row = unit[j] - rows[:k, j] @ rows[:k]
        if row[j] <= limit:
            continue
        residual = np.r_[-rows[:k, j] @ inverse[:k, :k], 1]
        # After nearly collinear columns, rounding alone can leave a spanned one a pivot above the limit.
        if row[j] > _ROUNDING * limit * (residual @ residual):
            rows[k], inverse[k, : k + 1] = row / np.sqrt(row[j]), residual / np.sqrt(row[j])
            kept.append(j)
    return np.array(kept, np.int64), inverse[: len(kept), : len(kept)].T


def independent(gram: Floats) -> Ints:
    """The columns that earlier ones do not span."""
    return np.flatnonzero(whitener(gram).any(axis=1))


def whitener(gram: Floats, limit: float = SPANNED_BELOW) -> Floats:
    """T such that the columns times T are an orthonormal basis of their span. TTᵀ is a generalised inverse.

    A column is left out if earlier ones leave it no more than `limit` of its sum of squares.
    """
    unit, scale = _unit_diagonal(gram)
    kept = np.flatnonzero(np.isfinite(scale))
    if (inverse := _inverse_if_regular(unit if len(kept) == len(unit) else submatrix(unit, kept), limit)) is None:
        kept, inverse = _eliminate(unit, limit)
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = inverse / scale[kept, None]
    return transform


def generalised_inverse(gram: Floats) -> tuple[Floats, Bools]:
    """An inverse, and the columns that no others span, for which every such inverse gives the same estimate."""
    transform = whitener(gram)
    inverse = transform @ transform.T
    if transform.shape[1] == len(gram):
        return inverse, np.ones(len(gram), bool)
    (unit, scale), skipped = _unit_diagonal(gram), ~transform.any(axis=1)
    finite_scale = np.where(np.isfinite(scale), scale, 0)
    involvement = (inverse * np.outer(finite_scale, finite_scale)) @ unit[:, skipped]
    return inverse, ~skipped & (np.abs(involvement) < 1e-4).all(axis=1)


def ill_posedness(gram: Floats) -> float:
    """The paper's ω: the reciprocal of the smallest eigenvalue."""
    values = np.linalg.eigvalsh(gram)
    return float(1 / values[0]) if values[0] > 1e-15 * values[-1] else np.inf


def symmetric_root(cov: Floats) -> Floats:
    """Unlike Cholesky's, it exists for a singular matrix too. It does not depend on the eigenvectors' signs."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def positive_semidefinite(cov: Floats) -> Floats:
    """The same variances, and the same correlations unless they are impossible."""
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    if len(values) == 0 or values[0] > -1e-10:
        return cov
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= (scale / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T

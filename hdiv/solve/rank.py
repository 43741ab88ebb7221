"""Which columns others span, and inverses that allow for it. None of these depends on the columns' units."""

import numpy as np

from hdiv.arrays import Bools, Floats, Ints
from hdiv.solve import SPANNED_BELOW


def submatrix(square: Floats, columns: Ints) -> Floats:
    return square.take(len(square) * columns[:, None] + columns)


def _unit_diagonal(gram: Floats) -> tuple[Floats, Floats]:
    diagonal = gram.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    return gram / (scale * scale[:, None]), scale


def _factor_if_regular(unit: Floats) -> Floats | None:
    try:
        factor = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.diagonal() ** 2 > SPANNED_BELOW).all() else None


def _inverse_transposed(factor: Floats) -> Floats:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(factor.T)[0] if len(factor) else factor


def independent(gram: Floats) -> Ints:
    """The columns that earlier ones do not span."""
    unit, _ = _unit_diagonal(gram)
    if _factor_if_regular(unit) is not None:
        return np.arange(len(gram))
    rows, kept = np.empty_like(unit), list[int]()
    for j in range(len(unit)):
        row = unit[j] - rows[: len(kept), j] @ rows[: len(kept)]
        if row[j] > SPANNED_BELOW:
            rows[len(kept)] = row / np.sqrt(row[j])
            kept.append(j)
    return np.array(kept, np.int64)


def whitener(gram: Floats) -> Floats:
    """T such that the columns times T are an orthonormal basis of their span. TTᵀ is a generalised inverse."""
    unit, scale = _unit_diagonal(gram)
    if (factor := _factor_if_regular(unit)) is not None:
        return _inverse_transposed(factor) / scale[:, None]
    kept = independent(gram)
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = _inverse_transposed(np.linalg.cholesky(submatrix(unit, kept))) / scale[kept, None]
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

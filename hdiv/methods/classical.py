"""OLS and 2SLS, from a QR decomposition. The sample holds no control or instrument that earlier ones span."""

from collections.abc import Iterator

import numpy as np

from hdiv.arrays import Floats, Ints
from hdiv.errors import Notice
from hdiv.methods import checks
from hdiv.methods.method import Fitted, Method
from hdiv.methods.records import SplitEstimate
from hdiv.methods.refit.regressors import few
from hdiv.pipeline.stage import Stage
from hdiv.solve.blocks import triangular_factor
from hdiv.solve.rank import generalised_inverse, ill_posedness
from hdiv.solve.sandwich import cluster_factor, clustered, groupings, meat, unit_scores


def least_squares(
    y: Floats, X: Floats, Z: Floats, targets: Ints, n_controls: int, cov: str, clusters: Ints, absorbed_dof: int
) -> SplitEstimate:
    """2SLS, or with no excluded instruments OLS."""
    (n, k), p, is_iv = X.shape, n_controls, Z.shape[1] > n_controls
    m = k - p
    R = triangular_factor(Z, X[:, :m], y[:, None])
    q = Z.shape[1] if is_iv else k
    # In the orthonormal basis of the instruments, the rows after the controls' are net of the controls.
    D, outcome = R[:q, -1 - m : -1], R[:q, -1]
    sizes = np.linalg.norm(R[:, -1 - m : -1], axis=0)
    net = D[p:] * (np.linalg.norm(D[p:], axis=0) > 1e-7 * sizes)
    net_inverse, determined = generalised_inverse(net.T @ net)
    basis = np.linalg.inv(R[:q, :q])
    on_controls = basis[:p, :p] @ D[:p]
    to_endogenous = np.hstack([np.zeros((m, p)), net_inverse @ net.T])
    to_controls = np.hstack([basis[:p, :p], np.zeros((p, q - p))]) - on_controls @ to_endogenous
    rows = np.vstack([to_endogenous, to_controls])
    beta, weights = rows @ outcome, basis @ rows[targets].T
    residuals = y - X @ beta

    def scores(block: slice) -> Floats:
        instruments = Z[block] if is_iv else np.hstack([Z[block], X[block, :m]])
        return instruments @ weights * residuals[block, None]

    dof = n - k - absorbed_dof
    if cov == "classical":
        matrix = residuals @ residuals / dof * rows[targets] @ rows[targets].T
    else:
        matrix = clustered(lambda labels: meat(scores, n, q, labels), clusters, at_least_one_way=False)
        matrix *= cluster_factor(clusters) * (n - 1) / dof if len(clusters) else n / dof
    entangled = np.abs(on_controls * np.linalg.norm(R[:, :p], axis=0)[:, None] / sizes)[:, ~determined] > 1e-7
    strength, fitted = np.full(m, np.nan), np.hstack([D, R[:q, :p]])
    if is_iv:
        unexplained = X[:, :m] - Z @ (basis @ D)
        robust_by = None if cov == "classical" else clusters
        strength = _strength(Z, basis[:, p:], unexplained, net_inverse, n - q - absorbed_dof, robust_by)
    return SplitEstimate(
        estimate=beta[targets],
        cov=matrix,
        identified=np.r_[determined, ~entangled.any(axis=1)][targets],
        lasso=beta,
        used_controls=np.ones(p, bool),
        used_instruments=np.ones(Z.shape[1] - p, bool),
        omega=ill_posedness(fitted.T @ fitted / n) if is_iv else np.nan,
        strength=strength * determined,
    )


def _strength(
    Z: Floats, excluded: Floats, unexplained: Floats, net_inverse: Floats, dof: int, clusters: Ints | None
) -> Floats:
    """Sanderson and Windmeijer's (2016) conditional F.

    With robust errors, it is the smaller of that and Montiel Olea and Pflueger's (2013) effective form.
    """
    (n, m), count = unexplained.shape, excluded.shape[1]
    diagonal = np.where(np.diag(net_inverse) > 0, np.diag(net_inverse), np.inf)
    noise = unexplained @ (net_inverse / diagonal)
    variances = (noise**2).sum(axis=0) / n
    for labels in groupings(clusters) if clusters is not None else ():
        for k in range(m):
            units = unit_scores(lambda b, k=k: Z[b] @ excluded * noise[b, k, None], n, len(excluded), labels)  # type: ignore[misc]
            variances[k] = max(variances[k], sum(float((part**2).sum()) for part in units) / count)
    return 1 / diagonal / (count - m + 1) / np.maximum(variances * n / dof, 1e-300)


def _many_instruments(fitted: Fitted) -> Iterator[Notice]:
    count, rows = len(fitted.sample.instruments), fitted.sample.nobs
    if count > 3 and not few(count, rows):
        yield Notice(
            "many_instruments",
            f"With {count} instruments for {rows} rows, 2SLS is biased towards OLS. Use method='refit'.",
        )


_STAGES = (Stage("least_squares", least_squares, 1),)
TWO_STAGE = Method(
    name="2sls",
    title="Two-stage least squares",
    stages=_STAGES,
    checks=(*checks.CONTROLS, checks.INSTRUMENT_TESTS),
    warnings=_many_instruments,
)
ORDINARY = Method(name="ols", title="Ordinary least squares", stages=_STAGES, uses_instruments=False)

"""Each stage of the published method against its formula, written out naively."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import hdiv
from hdiv.linalg.columns import Columns
from hdiv.methods.paper.matrices import cross_moment, draw_validation

from .helpers import job_of, stage_record

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}
FIXED = {"theta_penalty": 0.05, "threshold": 0.08, "theta_m_penalty": 0.03, "lasso_penalty": 0.04}


def lasso(A, b, penalty, divisor):
    """Minimises ‖b - Aγ‖²/divisor + 2·penalty·‖γ‖₁."""
    return Lasso(penalty * divisor / len(A), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_


def nodewise(A, penalty, divisor):
    rows, taus = [], []
    for j in range(A.shape[1]):
        gamma = lasso(np.delete(A, j, 1), A[:, j], penalty, divisor)
        row = np.insert(-gamma, j, 1)
        taus.append(((A @ row) ** 2).sum() / divisor + penalty * np.abs(gamma).sum())
        rows.append(row / taus[-1])
    return np.array(rows), np.array(taus)


def theta_rows(result):
    """The nodewise regressions of Θ̂, before it is made symmetric. A cache holds only its root."""
    (rows,) = job_of(result).pieces("theta", 0, [0])
    return rows


@pytest.fixture(scope="module", params=[(150, 8), (30, 40)], ids=["tall", "wide"])
def case(request, iv_frame, tmp_path_factory):
    frame, cache = iv_frame(*request.param), tmp_path_factory.mktemp("cache")
    result = hdiv.fit(frame, **ROLES, method="paper", tuning=FIXED, targets="all", cache=cache)
    scales = frame.std(ddof=0)
    scaled, units = (frame - frame.mean()) / scales, (scales.y / scales[result.params.index]).to_numpy()
    y, X, Z = scaled.y.to_numpy(), scaled.filter(regex="d|x_").to_numpy(), scaled.filter(regex="x_|z_").to_numpy()
    raw, taus = nodewise(Z, FIXED["theta_penalty"], len(y))
    values, vectors = np.linalg.eigh((raw + raw.T) / 2)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    M = np.where(np.abs(Z.T @ X / len(y)) >= FIXED["threshold"], Z.T @ X / len(y), 0)
    theta_m, taus_m = nodewise(root @ M, FIXED["theta_m_penalty"], 1)
    beta = lasso(root @ M, root @ Z.T @ y / len(y), FIXED["lasso_penalty"], 1)
    return type("Case", (), locals())


def test_theta(case):
    np.testing.assert_allclose(theta_rows(case.result).dense(len(case.raw)), case.raw, atol=1e-7)
    np.testing.assert_allclose(stage_record(case.cache, "theta")["root"], case.root, atol=1e-6)


def test_cross_moment(case):
    np.testing.assert_allclose(stage_record(case.cache, "cross_moment")["matrix"], case.M, atol=1e-12)


def test_theta_m_and_omega(case):
    found, A = stage_record(case.cache, "theta_m"), case.root @ case.M
    np.testing.assert_allclose(found["rows"], case.theta_m, atol=1e-5)
    assert 1 / case.result.diagnostics.omega == pytest.approx(np.linalg.eigvalsh(A.T @ A)[0], abs=1e-7)


def test_iv_lasso(case):
    np.testing.assert_allclose(stage_record(case.cache, "iv_lasso")["coefficients"], case.beta, atol=1e-6)


def test_desparsification_and_covariances(case):
    n, theta = len(case.y), case.root @ case.root
    to_beta, residuals = case.theta_m @ case.M.T @ theta, case.y - case.X @ case.beta
    estimate = to_beta @ case.Z.T @ case.y / n - (to_beta @ case.Z.T @ case.X / n - np.eye(len(case.beta))) @ case.beta
    robust = to_beta @ case.Z.T @ np.diag(residuals**2) @ case.Z @ to_beta.T / n**2
    np.testing.assert_allclose(case.result.params / case.units, estimate, atol=1e-5)
    units = np.outer(case.units, case.units)
    np.testing.assert_allclose(case.result.cov / units, robust, atol=1e-6)
    classical = hdiv.fit(case.frame, **ROLES, method="paper", tuning=FIXED, targets="all", cov="classical").cov / units
    np.testing.assert_allclose(classical, (residuals**2).mean() * (case.theta_m + case.theta_m.T) / 2 / n, atol=1e-6)


def test_the_two_kkt_bounds_of_the_lemma(case):
    raw, rows = theta_rows(case.result).dense(len(case.raw)), stage_record(case.cache, "theta_m")["rows"]
    A = stage_record(case.cache, "theta")["root"] @ stage_record(case.cache, "cross_moment")["matrix"]
    for inverse, gram, penalty in ((raw, case.Z.T @ case.Z / len(case.Z), 0.05), (rows, A.T @ A, 0.03)):
        gap = np.abs(inverse @ gram - np.eye(len(gram))).max(axis=1)
        assert (gap <= penalty * np.diag(inverse) + 1e-9).all()


def test_threshold_is_the_minimum_of_the_validation_loss():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((200, 12))
    X = Z[:, :6] + rng.standard_normal((200, 6))
    x_basis, z_basis = (np.array([range(width), range(width), np.ones(width)]) for width in (6, 12))
    found, rng = (
        cross_moment(Columns(X), Columns(Z), x_basis, z_basis, np.arange(200), 10, None, np.random.default_rng(1)),
        np.random.default_rng(1),
    )
    grid, losses = np.linspace(0, np.abs(Z.T @ X / 200).max(), 100), np.zeros(100)
    for _ in range(10):
        held = np.isin(np.arange(200), draw_validation(rng, np.arange(200)))
        assert (~held).sum() == np.ceil(200 * (1 - 1 / np.log(200)))
        training, validation = (Z[rows].T @ X[rows] / rows.sum() for rows in (~held, held))
        losses += [np.linalg.norm(training * (np.abs(training) >= cut) - validation) / 10 for cut in grid]
    np.testing.assert_allclose(found.curve[1], losses)
    assert found.threshold == pytest.approx(grid[losses.argmin()])


def test_zero_penalties_and_threshold_give_2sls(iv_frame):
    frame = iv_frame().assign(x_sum=lambda f: f.x_5**2, z_sum=lambda f: f.z_0 + f.z_1)
    paper = hdiv.fit(frame, **ROLES, method="paper", targets="all", tuning=dict.fromkeys(FIXED, 0))
    classical = hdiv.fit(frame, **ROLES, method="2sls", targets="all")
    np.testing.assert_allclose(paper.params, classical.params, atol=1e-10)
    np.testing.assert_allclose(paper.std_errors, classical.std_errors * np.sqrt((300 - 11) / 300))
    assert paper.splits == 1


def test_a_target_has_the_same_numbers_alone_as_among_all(iv_frame):
    alone, among = (hdiv.fit(iv_frame(), **ROLES, method="paper", splits=3, targets=t) for t in (["x_1"], "all"))
    np.testing.assert_allclose(alone.tidy().loc["x_1"], among.tidy().loc["x_1"], rtol=1e-9)


def test_one_penalty_can_serve_all_nodes(iv_frame):
    def penalties(shared):
        frame = iv_frame().assign(x_2=lambda f: f.x_2 + f.x_3)
        result = hdiv.fit(frame, **ROLES, method="paper", splits=1, tuning={"shared_node_penalty": shared})
        return set(theta_rows(result).penalties)

    assert len(penalties(True)) == 1 < len(penalties(False))


def test_a_threshold_that_removes_the_instruments_is_not_identified(iv_frame):
    settings = ROLES | {"method": "paper", "splits": 3, "tuning": {"threshold": 0.9}}
    with pytest.raises(hdiv.InputError, match="'d' is not identified in 3 of 3 splits"):
        hdiv.fit(iv_frame(), **settings)
    result = hdiv.fit(iv_frame(), **settings, targets=["d", "x_1"])
    assert result.params.isna().tolist() == result.std_errors.isna().tolist() == [True, False]
    assert {"not_identified", "may_undercover"} <= {warning.code for warning in result.warnings}


def test_too_few_moment_rows_mean_no_penalty_and_a_warning(iv_frame):
    result = hdiv.fit(iv_frame(), "y ~ x_0 + [d ~ z_0]", method="paper", splits=2)
    assert "no_penalty" in {warning.code for warning in result.warnings}

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import hdiv
from hdiv.methods.paper import matrices
from hdiv.simulate import monte_carlo
from hdiv.simulate.cells import PANEL_CELLS, PAPER_CELLS
from hdiv.simulate.panel import APPLIED
from hdiv.simulate.replication import draw_sample


def own_design(rng):
    z, w, u = rng.standard_normal((3, 80))
    d = z + u
    return 2 * d + u, d, w, z, [2, 0]


def test_all_the_papers_cells_are_there():
    assert sum(cell.published is not None for cell in PAPER_CELLS) == 32


@pytest.mark.parametrize(
    "cell", PAPER_CELLS[::3] + tuple(c for c in PANEL_CELLS if c.name not in APPLIED), ids=lambda cell: cell.name
)
def test_a_designs_instruments_are_valid(cell):
    draws = [draw_sample(cell, 1, number) for number in range(20)]
    errors = np.concatenate([d.y - np.c_[d.endogenous, d.controls] @ d.beta for d in draws])
    scores = np.vstack([np.c_[d.instruments, d.controls] for d in draws]) * errors[:, None]
    if draws[0].clusters is not None:
        units = np.concatenate([len(d.y) * number + d.clusters for number, d in enumerate(draws)])
        scores = pd.DataFrame(scores).groupby(units).sum().to_numpy()
    assert np.abs(scores.sum(0) / np.linalg.norm(scores, axis=0)).max() < 4.5


def test_each_cause_of_undercoverage_stays_cured():
    """Without their cures these cover 0.32, 0.22, 0.74, 0.32, 0.80 and 0.22.

    If they cover 0.95 the hits are binomial, and each bound is their 1% quantile. That of the total is 0.92, so it
    sees a loss that is too small to show in one design.
    """
    reps = {"county_dummies": 60, "faint": 60, "varied_effects": 100, "courts_by_judge": 50, "siblings": 60}
    reps["base_level"] = 50
    hits = {}
    for design, count in reps.items():
        hits[design] = monte_carlo(design, reps=count, methods="refit", splits=1, n_jobs=1).replications.covered.sum()
        assert hits[design] >= binom.ppf(0.01, count, 0.95), design
    assert sum(hits.values()) >= binom.ppf(0.01, sum(reps.values()), 0.95)


def test_judges_who_do_not_differ_are_called_weak():
    for number in range(10):
        draw = APPLIED["idle_judges"](np.random.default_rng([1, number]))
        cases = pd.DataFrame({"y": draw.y, "d": draw.endogenous[:, 0], "court": draw.effects, "judge": draw.clusters})
        result = hdiv.fit(cases, "y ~ [d ~ C(judge)]", absorb="court", cluster="judge")
        assert "weak_instruments" in [warning.code for warning in result.warnings]


def test_the_table_follows_from_fits_done_by_hand(tmp_path):
    draws = []

    def design(rng):
        draws.append(draw := own_design(rng))
        return draw

    simulation = monte_carlo(design, reps=30, methods="2sls", seed=3, cache=tmp_path)
    frames = np.unique([np.transpose(draw[:4]) for draw in draws], axis=0)
    assert len(frames) == 30
    fits = [hdiv.fit(pd.DataFrame(f, columns=list("ydwz")), "y ~ w + [d ~ z]", method="2sls") for f in frames]
    lower, upper = np.array([fit.conf_int().loc["d"] for fit in fits]).T
    row = simulation.table.iloc[0]
    assert row.coverage == np.mean((lower < 2) & (upper > 2))
    assert (row.length, row.bias) == pytest.approx((np.median(upper - lower), np.mean(upper + lower) / 2 - 2))
    extended = monte_carlo(own_design, reps=35, methods="2sls", seed=3, cache=tmp_path)
    assert extended.fits == {"computed": 5, "cached": 30}


def test_an_exact_fit_is_scored_with_the_floor_that_users_get():
    W = np.random.default_rng(0).standard_normal((40, 2))
    y = W @ [2, 3]
    result = hdiv.fit(pd.DataFrame(W, columns=["a", "b"]).assign(y=y), "y ~ a + b", method="ols")
    row = monte_carlo(lambda rng: (y, None, W, None, [2, 3]), reps=1, methods="ols").replications.iloc[0]
    assert row.std_error == pytest.approx(result.std_errors["a"], rel=1e-9, abs=0)


def test_a_design_in_other_units_is_not_read_from_the_cache(tmp_path):
    def doubled(rng):
        y, d, w, z, _ = own_design(rng)
        return 2 * y, d, w, z, [4, 0]

    found = monte_carlo([own_design, doubled], reps=1, methods="2sls", cache=tmp_path).replications
    assert found.estimate[1] == pytest.approx(2 * found.estimate[0])


def test_cells_with_the_same_z_share_theta(monkeypatch, tmp_path):
    solve, sizes = matrices.Nodewise.inverse_rows, []

    def counted(self, nodes):
        sizes.append(self.divisor)
        return solve(self, nodes)

    monkeypatch.setattr(matrices.Nodewise, "inverse_rows", counted)
    monte_carlo("table1/p100-rho0.5-*", reps=1, methods="paper").save(tmp_path)
    assert sorted(sizes) == [1, 1, 1, 100]
    assert "0.946" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert (tmp_path / "figure1.png").read_bytes().startswith(b"\x89PNG")


def test_dollar_signs_in_a_designs_name_are_escaped_once_in_its_histogram():
    figure = monte_carlo({"$1 to $2": own_design}, reps=2, methods="2sls").figures()["histograms"]
    assert figure.axes[0].get_title() == r"2sls: \$1 to \$2"


def test_a_rotating_fifth_of_the_targets_scores_as_those_targets_do():
    def design(rng):
        W, u = rng.standard_normal((60, 10)), rng.standard_normal(60)
        return u + W[:, 5], None, W, None, np.eye(10)[1]  # so the intervals of 1 and 5 miss

    found = monte_carlo(design, reps=5, methods="ols", targets="fifth").replications
    assert found.covered_nonzero.notna().tolist() == [False, True, False, False, False]
    assert (found.covered_nonzero[1], found.covered_zero[0]) == (0, 0)


def test_a_bad_design_is_named():
    with pytest.raises(hdiv.InputError, match="Did you mean 'table1'"):
        monte_carlo("tabel1")
    with pytest.raises(hdiv.InputError, match="beta needs"):
        monte_carlo(lambda rng: (*own_design(rng)[:4], [1]), reps=1)

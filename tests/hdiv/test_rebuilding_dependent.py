"""Audits of errors that depend across time, space or sectors, against the designs that made the data."""

import numpy as np
import pytest

import hdiv
from benchmarks.dependent_designs import DESIGNS
from hdiv.auditing.plan import AuditPlan
from hdiv.auditing.subject import Subject
from hdiv.auditing.trials import Trials


def case(name, number=0, **size):
    return DESIGNS[name](np.random.default_rng(number), **size)


def trials_of(table, model, errors):
    plan = AuditPlan.of(model | errors, "2sls")
    return Trials(Subject.read(table, plan.base), plan, None)


def rebuilt_errors(trials, count=150):
    """Draws by rows by [u, v], in the outcome's units."""
    rng, sample = np.random.default_rng(0), trials.base
    drawn = np.array([trials.truth.first_stage.errors.draw(rng) for _ in range(count)])
    return drawn * [sample.y_scale, sample.x_scale[0]]


def persistence(periods, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))


def true_variance(name, table, h):
    """Of hᵀu in the design."""
    if name.startswith("months"):
        return h @ persistence(len(h), 0 if name == "months_independent" else 0.7) @ h
    if name == "towns":
        north, east = np.radians([table.lat, table.lon])
        points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return h @ np.exp(-63.71 * np.arccos(np.clip(points @ points.T, -1, 1))) @ h
    if name == "big_industries":
        return ((1.5 * h @ table.filter(like="s_")) ** 2).sum() + h @ h / 4
    by_year = np.linspace(0, 2, 40) @ h.reshape(40, -1)
    return by_year @ persistence(30, 0.6) @ by_year + h @ h


@pytest.mark.parametrize("name", ["months", "months_independent", "towns", "big_industries", "year_effects"])
def test_an_estimate_varies_as_much_as_in_the_design(name):
    """Independent rows would give under half of that, where the design's are not."""
    ratios = []
    for number in range(6):
        table, model, errors = case(name, number)
        trials = trials_of(table, model, errors)
        h = trials.base.columns.dense[:, -1]
        ratios.append((rebuilt_errors(trials)[:, :, 0] @ h).var() / true_variance(name, table, h))
    assert 0.7 < np.median(ratios) < 1.4


def test_what_the_controls_took_out_is_put_back():
    """Next to each other, these residuals have a correlation of about 0.25, and the errors one of 0.7."""
    found = []
    for number in range(12):
        u, v = rebuilt_errors(trials_of(*case("months_many_controls", number)), 20).T
        found.append([(u[1:] * u[:-1]).mean() / (u**2).mean(), np.corrcoef(u.ravel(), v.ravel())[0, 1]])
    np.testing.assert_allclose(np.mean(found, axis=0), [0.7, 0.6], atol=0.1)


def test_rows_keep_their_own_spreads():
    table, model, errors = case("months", n=1000)
    u = table.y - table.d - table.x_0
    table = table.assign(y=table.y + 2 * u * (table.month >= 500))
    early, late = rebuilt_errors(trials_of(table, model, errors), 20)[:, :, 0].reshape(20, 2, 500).std(axis=(0, 2))
    assert late / early == pytest.approx(3, rel=0.25)


def test_newey_west_fails_among_many_controls_and_our_rule_does_not():
    table, model, errors = case("months_many_controls")
    ours, theirs = (
        hdiv.audit(table, **model, **errors, cov=cov, methods="2sls", reps=100, placebos=0, n_jobs=1)
        for cov in ("robust", "newey_west(4)")
    )
    assert theirs.table.verdict["2sls"] == "fails"
    assert ours.table.coverage["2sls"] >= 0.9
    assert "time-robust by month" in str(ours)
    assert theirs.to_dict()["design"]["errors"] == "Newey-West (4 lags) by month"


def placebos_of(table, model, errors, count=20):
    trials, rng = trials_of(table, model, errors), np.random.default_rng(0)
    drawn = (trials.placebos.draw(trials.subject, rng) for _ in range(count))
    return np.array([subject.terms["instruments"][0].values() for subject in drawn])


def correlations(placebos, real):
    return np.corrcoef(placebos, real)[-1, :-1]


@pytest.mark.parametrize("name", ["months", "common_shocks"])
def test_a_placebo_in_time_is_each_units_own_series_from_another_start(name):
    table, model, errors = case(name)
    shuffled = table.sample(frac=1, random_state=0)
    (placebo,) = placebos_of(shuffled, model, errors, 1)
    periods = table[errors["time"]].nunique()
    old, new = (values.reshape(-1, periods) for values in (table.z_0.to_numpy(), placebo[np.argsort(shuffled.index)]))
    (shift,) = [step for step in range(periods) if np.array_equal(np.roll(old, step, axis=1), new)]
    assert 0.1 < shift / periods < 0.9


def test_a_placebo_in_space_is_alike_in_neighbours_and_keeps_no_shock_to_a_cluster():
    table, model, errors = case("towns")
    placebos, real = placebos_of(table, model, errors), table.z_0.to_numpy()
    gaps = np.hypot(*(np.subtract.outer(axis, axis) for axis in (table.lat.to_numpy(), table.lon.to_numpy())))
    nearest = np.argsort(gaps, axis=1)[:, 1]
    kept = np.mean([np.corrcoef(placebo, placebo[nearest])[0, 1] for placebo in placebos])
    assert kept > 0.6 * np.corrcoef(real, real[nearest])[0, 1]
    assert abs(correlations(placebos, real).mean()) < 0.1
    firms = case("firms_in_towns")
    assert abs(correlations(placebos_of(*firms), firms.table.z_0).mean()) < 0.1


def test_a_placebo_for_shares_is_the_shares_times_other_shocks():
    table, model, errors = case("industries")
    placebos, shares = placebos_of(table, model, errors), table.filter(like="s_").to_numpy()
    assert np.linalg.lstsq(shares, placebos.T)[1].sum() < 0.01 * (placebos**2).sum()
    assert abs(correlations(placebos, table.z_0).mean()) < 0.15


@pytest.mark.parametrize(
    ("name", "more", "reason"),
    [("units_alone", {}, "With only 10 periods"), ("industries", {"instruments": ["s_0", "s_1"]}, "so few shocks")],
)
def test_where_no_placebo_is_honest_there_is_none_and_the_audit_says_why(name, more, reason):
    table, model, errors = case(name)
    found = hdiv.audit(table, **model | more, **errors, methods="2sls", reps=2, n_jobs=1)
    assert found.fits["computed"] == 2
    assert reason in found.to_dict()["design"]["why_no_placebos"]
    assert "No placebos" in str(found)


@pytest.mark.parametrize("name", ["persistent_units", "towns_weighted", "industries_in_families"])
def test_a_worker_draws_the_same_samples_from_the_arrays_that_it_is_sent(name):
    here = trials_of(*case(name))
    there = Trials(Subject.from_arrays(here.subject.arrays()), here.plan, None)
    for trial in here.of(["2sls"])[:2]:
        np.testing.assert_array_equal(there.run(trial).bounds, here.run(trial).bounds)
        assert np.isfinite(here.run(trial).bounds).all()

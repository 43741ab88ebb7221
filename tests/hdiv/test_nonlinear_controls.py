"""The warning that controls act along curves, and what an audit makes of it."""

import numpy as np
import pandas as pd
import pytest

import hdiv
from benchmarks.audit import with_roles
from benchmarks.curved_designs import DESIGNS
from hdiv.auditing import trials
from hdiv.simulate.panel import PANEL

from .curved import CONTROLS, MODEL, quadratic, table
from .helpers import hold_dummies_as_codes


def warning(data, **settings):
    found = [each.message for each in hdiv.fit(data, **settings).warnings if each.code == "nonlinear_controls"]
    return found[0] if found else None


def share_warned(design, reps):
    cases = (DESIGNS[design](np.random.default_rng(seed)) for seed in range(reps))
    return np.mean([warning(case.table, **case.model) is not None for case in cases])


@pytest.mark.parametrize("design", ["earnings", "products", "curves_and_counties", "short_panel", "sorted_judges"])
def test_it_fires_where_curves_confound(design):
    assert share_warned(design, 10) >= 0.9


def test_it_is_silent_where_nothing_bends():
    assert share_warned("straight", 35) <= 0.03


def test_faint_straight_effects_of_controls_that_were_not_selected_are_no_curve():
    draws = (PANEL["diffuse_endogenous"](np.random.default_rng([5, seed])) for seed in range(6))
    assert not any(warning(frame, **roles | {"splits": 1}) for frame, roles in map(with_roles, draws))


def test_it_fires_on_the_pension_data(shared_data):
    pension = pd.read_csv(shared_data / "pension.csv")
    roles = {"outcome": "net_tfa", "endogenous": "p401", "instruments": "e401", "controls": list(pension)[3:]}
    assert "The controls 'inc'" in warning(pension, **roles)


@pytest.mark.parametrize("method", ["refit", "2sls", "ujive", "ols"])
def test_it_names_the_columns_and_the_cure(method):
    message = warning(table(), **MODEL | {"controls": ["lat", *CONTROLS], "method": method})
    assert "The controls 'x_0', 'x_1', 'x_2' act" in message
    assert "learner='stack'" in message


def test_the_names_are_right_beside_dummies_held_as_codes(monkeypatch):
    hold_dummies_as_codes(monkeypatch)
    data = table().assign(place=table().g.astype("category"))
    for absorb in (None, "h"):
        assert "The controls 'x_0'" in warning(data, **MODEL | {"controls": ["place", *CONTROLS], "absorb": absorb})


def test_either_cure_ends_it():
    assert warning(table(), **MODEL, learner=quadratic()) is None
    assert warning(table(), formula="y ~ x_0 + I(x_0**2) + x_1 * x_2 + [d ~ z]") is None


def test_a_curve_in_only_one_of_the_two_does_no_harm():
    data = table()
    curve = data.x_0**2 + (data.x_1 - 50) * data.x_2 / 20
    assert warning(data.assign(y=data.y - curve), **MODEL) is None
    assert warning(data.assign(z=data.z - curve), **MODEL) is None


def test_an_audit_keeps_the_curves_and_sees_straight_lines_fail():
    methods = {"lines": {}, "learned": {"learner": quadratic()}, "late": {"method": "late"}}
    found = hdiv.audit(table(), **MODEL, methods=methods, reps=12, placebos=1)
    assert found.table.verdict.to_dict() == {"lines": "fails", "learned": "holds", "late": "refused"}
    assert found.truth["d"] == pytest.approx(1, abs=0.15)
    assert "learner='stack'" in str(found)
    alone = hdiv.audit(table(), **MODEL, methods={"lines": {}}, reps=12, placebos=1)
    pd.testing.assert_series_equal(alone.table.loc["lines"], found.table.loc["lines"])


def test_straight_lines_do_not_hold_even_if_the_rebuilt_samples_lack_the_curves(monkeypatch):
    monkeypatch.setattr(trials, "curves_in", lambda *arguments: {})
    row = hdiv.audit(table(), **MODEL, methods="2sls", reps=40, placebos=0).table.loc["2sls"]
    assert row.coverage >= 0.9
    assert row.verdict == "borderline"

"""The warnings `dependent_rows` and `persistent_errors`: when they are given, and what they advise."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import hdiv
from benchmarks import dependent_designs
from hdiv.read import delimited

from .helpers import LINEAR_METHODS

MODEL = "y ~ x + [d ~ z]"


def built(u, v, x, z, **columns):
    return pd.DataFrame({"y": z + x + 2 * u + v, "d": z + u + v, "x": x, "z": z, **columns})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def series(n=200, rho=0.7, seed=0):
    return built(*lfilter([1], [1, -rho], noise(4, n, seed=seed)))


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def panel(common=0.0, own=0.0, units=40, years=50):
    unit, year = np.divmod(np.arange(units * years), years)
    fields = lfilter([1], [1, -own], noise(4, units, years)).reshape(4, -1) + common * noise(4, years, seed=1)[:, year]
    return built(*fields, unit=unit, year=year)


def towns(reach, n=400):
    lat, lon = np.random.default_rng(1).uniform(-5, 5, (2, n))
    distances = np.hypot(lat - lat[:, None], lon - lon[:, None])
    return built(*noise(4, n) @ np.linalg.cholesky(np.exp(-distances / reach)).T, lat=lat, lon=lon)


def told(data, formula=MODEL, code="dependent_rows", **settings):
    warnings = hdiv.fit(data, formula, **{"splits": 1} | settings).warnings
    return "".join(warning.message for warning in warnings if warning.code == code)


def test_a_trend_that_many_rows_share_does_not_hide_their_order():
    """The cars are sorted by year and firm, and clustering by firm makes their standard error three times as large."""
    plain, clustered = (hdiv.fit(hdiv.cars.car_data(), **hdiv.cars.ROLES, cluster=by) for by in (None, "firm"))
    assert "dependent_rows" in [warning.code for warning in plain.warnings]
    assert "dependent_rows" not in [warning.code for warning in clustered.warnings]


def test_many_slow_controls_do_not_hide_the_dependence():
    """They turn neighbours' residuals against each other, so that the scores look all but independent."""
    for seed in range(5):
        case = dependent_designs.months(np.random.default_rng(seed), p=50)
        assert "dependent_rows" in [warning.code for warning in hdiv.fit(case.table, **case.model).warnings]


def test_a_forgotten_time_is_found_in_most_samples_and_seldom_imagined():
    assert sum(bool(told(series(seed=seed))) for seed in range(30)) >= 27
    assert sum(bool(told(series(rho=0, seed=seed))) for seed in range(30)) <= 1


@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_every_method_names_the_column(method):
    assert "Use time='month'." in told(shuffled(series().assign(month=range(200))), method=method)


def test_the_advice_suits_what_is_known():
    assert "time= if" in told(series()) and "cluster=" in told(series())
    assert "cov='robust'" in told(series(), cov="classical")
    assert "Use coordinates=['lat', 'lon']." in told(towns(reach=1))
    assert not told(towns(reach=1e-6))
    assert not told(towns(reach=1), coordinates=["lat", "lon"])
    assert not told(series().assign(month=range(200)), time="month")


def test_the_controls_may_be_selected_and_the_target_a_control():
    data = series().join(pd.DataFrame(noise(200, 120)).add_prefix("w_"))
    roles = {"outcome": "y", "controls": ["w_*", "z", "x"], "tuning": {"controls": "select"}}
    assert told(data, None, **roles, targets="z")
    assert not told(data, None, **roles, targets="w_7")


DAYS = pd.date_range("2001-01-01", periods=200)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "dta"])
@pytest.mark.parametrize(
    ("name", "times"), [("observed", DAYS), ("t", range(200)), ("sale_date", DAYS.strftime("%d %b %Y"))]
)
def test_times_are_known_by_their_name_or_type(form, name, times, tmp_path):
    data, path = shuffled(series().assign(**{name: times})), tmp_path / f"data.{form}"
    writers = {"csv": data.to_csv, "parquet": data.to_parquet, "dta": data.to_stata}
    if form in writers:
        writers[form](path)
    assert f"time={name!r}" in told(path if form in writers else data)


def test_only_pairs_in_different_clusters_count():
    assert "cluster=" in told(panel(own=0.9))
    assert not told(panel(own=0.9), cluster="unit")
    assert "time='year'" in told(panel(common=0.5), cluster="unit")
    assert not told(panel(common=0.5), cluster="year")
    assert not told(panel(common=0.5, own=0.9), cluster=["unit", "year"])
    assert not told(panel(common=0.5), absorb="year")


@pytest.mark.parametrize("by", [["y"], ["d"], ["x"], ["group", "y"]])
def test_sorted_rows_are_not_taken_for_a_series(by):
    data = series(2000, rho=0).assign(group=np.arange(2000) % 40)
    # A straight line misses these, so the residuals and the instrument are both smooth in x.
    data = data.assign(y=data.y + data.x**2, z=data.z + data.x**2, d=data.d + data.x**2)
    assert not told(data.sort_values(by))


def test_a_trend_among_the_controls_does_not_hide_the_order():
    assert told(series().assign(drift=np.arange(200) / 10), f"{MODEL} + drift")


@pytest.mark.parametrize("size", [2, 3])
def test_small_absorbed_groups_are_not_dependence(size):
    data = series(1200, rho=0).assign(family=np.arange(1200) // size)
    assert not told(data, absorb="family")
    assert not told(data, f"{MODEL} + C(family)", method="2sls")


def test_a_slight_dependence_in_many_rows_is_passed_over():
    assert not told(series(100_000, rho=0.2), method="2sls")
    assert told(series(100_000, rho=0.5), method="2sls")


@pytest.mark.parametrize(
    "cells",
    [
        [None],
        [1, np.nan, np.inf, 4, 5, 6, 7],
        ["soon", "NA", "2001"],
        [[1], [2]],
        [1e300, *range(9)],
        np.array([10**400, 1], object),
        [True, False],
    ],
)
def test_such_columns_change_nothing_whatever_they_hold(cells, tmp_path):
    data = series(rho=0)
    odd = data.assign(
        **dict.fromkeys(
            ["year", "lat", "lon"], pd.Series((list(cells) * 200)[:200], dtype=getattr(cells, "dtype", None))
        )
    )
    odd.to_csv(tmp_path / "odd.csv", index=False)
    data.to_csv(tmp_path / "plain.csv", index=False)
    for sources in ((data, odd), (tmp_path / "plain.csv", tmp_path / "odd.csv")):
        plain, other = (hdiv.fit(source, MODEL, method="2sls") for source in sources)
        assert (str(other), other.provenance["data_hash"]) == (str(plain), plain.provenance["data_hash"])


def test_a_text_file_is_read_once(tmp_path, monkeypatch):
    data = shuffled(series(400).assign(month=range(400), year=[*range(399), "unknown"]))
    data.to_csv(tmp_path / "data.csv", index=False)
    passes, read = [], delimited._TextFile._read_columns
    monkeypatch.setattr(delimited._TextFile, "_read_columns", lambda *given: passes.append(1) or read(*given))
    assert "time='month'" in told(tmp_path / "data.csv")
    assert len(passes) == 1


def persists(data, **settings):
    return told(data, code="persistent_errors", **settings)


def test_random_walks_are_too_persistent_and_the_worst_case_is_not():
    def count(rho):
        return sum(bool(persists(series(rho=rho, seed=seed).assign(t=range(200)), time="t")) for seed in range(20))

    assert count(rho=1) >= 15
    assert count(rho=0.7) <= 1


def test_persistent_errors_name_their_cure():
    walks = series(rho=1).assign(t=range(200))
    assert "differences" in persists(walks, time="t", cov="newey_west(4)")
    assert not persists(walks.diff().assign(t=range(200)).dropna(), time="t")
    field = towns(reach=1e-6)
    sloping = field.assign(y=field.y + 3 * field.lat, z=field.z + field.lon + field.lat**2 / 3)
    assert "regional effects" in persists(sloping, coordinates=["lat", "lon"])
    assert not persists(field, coordinates=["lat", "lon"])


def test_what_persists_only_within_clusters_is_allowed_for():
    walks = panel(own=1, units=30, years=200)
    assert persists(walks, time="year")
    assert not persists(walks, time="year", cluster="unit")


def test_a_replaced_variance_names_its_coefficients(shared_data):
    data = pd.read_csv(shared_data / "adh.csv.gz")
    controls = ["t2", "l_*", "division"]
    settings = {"outcome": "d_sh_empl_mfg", "endogenous": "shock", "instruments": "IV", "controls": controls}
    settings |= {"coordinates": ["lat", "lon"], "method": "2sls", "read": {"categorical": "division"}}
    assert "'shock'" in told(data, None, "replaced_variance", **settings, cov="conley(2000)")
    assert not told(data, None, "replaced_variance", **settings, cov="conley(300)")

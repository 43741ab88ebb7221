"""Times, coordinates, shares and sectors as flags and as keys of a study."""

import json

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.flows import run_study
from hdiv.flows.cli import app
from hdiv.study.history import RunLog

SHARES = [f"s_{j}" for j in range(12)]
MONTHS = pd.period_range("2001-01", periods=150, freq="M").repeat(2)


def add_positions(folder):
    rng = np.random.default_rng(0)
    frame = pd.read_csv(folder / "data.csv").assign(month=MONTHS, half=["a", "b"] * 150)
    frame[["lat", "lon"]] = rng.uniform(0, 20, (300, 2))
    frame[SHARES] = rng.random((300, 12)) * (rng.random((300, 12)) < 0.4)
    frame["s_0"] = frame.z_0 - frame.z_0.min()  # so that the shares give an instrument
    frame.to_csv(folder / "data.csv", index=False)
    pd.DataFrame({"sector": SHARES, "cluster": np.arange(12) // 2}).to_csv(folder / "sectors.csv", index=False)


def test_one_table_holds_several_kinds_of_error_from_one_fit(served):
    add_positions(served.folder)
    kinds = {
        "ours": {},
        "two": {"cov": "newey_west(2)"},
        "four": {"cov": "newey_west(4)"},
        "plain": {"time": ""},
        "near": {"time": "", "coordinates": ["lat", "lon"], "cov": "conley(300)"},
    }
    tables = [
        f"[specifications.{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        for name, keys in kinds.items()
    ]
    found = run_study(served.study('splits = 1\ntime = "month"\n' + "".join(tables)))
    for name, keys in kinds.items():
        expected = served.fit(splits=1, **{"time": "month"} | keys)
        pd.testing.assert_frame_equal(found[name].tidy(), expected.tidy(), check_exact=True)
    assert len({result.std_errors["d"] for result in found.values()}) == len(kinds)
    for name in ("two", "four"):
        assert [stage for stage, counts in found[name].stages.items() if counts["computed"]] == ["covariance"]


def test_a_file_of_sectors_lies_beside_the_study_and_counts_as_data(served):
    add_positions(served.folder)
    keys = 'method = "2sls"\nshares = "s_*"\nsectors = "sectors.csv"\ncov = "akm"\n'
    tables = '[specifications.akm]\nby = "half"\n[specifications.plain]\nshares = []\ncov = "robust"'
    study = served.study(keys + tables)
    for size in (2, 3):
        sectors = pd.DataFrame({"sector": SHARES, "cluster": np.arange(12) // size})
        sectors.to_csv(served.folder / "sectors.csv", index=False)
        expected = served.fit(method="2sls", shares="s_*", sectors=sectors, cov="akm", where="half == 'a'")
        pd.testing.assert_frame_equal(run_study(study)["akm, half=a"].tidy(), expected.tidy(), check_exact=True)
    first, second = (run.results["akm, half=a"] for run in RunLog(served.folder / "out").read())
    assert first["data_hash"] != second["data_hash"]
    assert first["settings_hash"] == second["settings_hash"]


def test_each_is_a_flag(user, capsys, monkeypatch):
    add_positions(user.folder)
    monkeypatch.chdir(user.folder)
    command = ["fit", "data.csv", "--formula", "y ~ [d ~ z_0]", "--method", "2sls", "--json", "--no-cache"]
    for flags, settings in [
        ("--time month --cov newey_west(3)", {"time": "month", "cov": "newey_west(3)"}),
        ("--coordinates lat,lon", {"coordinates": ["lat", "lon"]}),
        ("--shares s_* --sectors sectors.csv", {"shares": "s_*", "sectors": "sectors.csv"}),
    ]:
        app([*command, *flags.split()], standalone_mode=False)
        expected = hdiv.fit("data.csv", "y ~ [d ~ z_0]", method="2sls", **settings)
        assert json.loads(capsys.readouterr().out)["coefficients"]["d"]["std_error"] == expected.std_errors["d"]
    with pytest.raises(hdiv.InputError, match="Did you mean 'newey_west'"):
        app([*command, "--cov", "newey-west(4)"], standalone_mode=False)

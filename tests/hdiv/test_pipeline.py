import os
import subprocess
import sys
import time

import pandas as pd
import pytest

import hdiv
from hdiv.methods.paper import matrices

from .helpers import command

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*"}


@pytest.fixture
def fit(iv_frame, tmp_path):
    def run(frame=None, **settings):
        settings = ROLES | {"method": "paper", "splits": 4, "cache": tmp_path} | settings
        return hdiv.fit(iv_frame() if frame is None else frame, **settings)

    return run


def recomputed(result):
    return {stage for stage, counts in result.stages.items() if counts["computed"]}


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first.split_estimates, second.split_estimates, check_exact=True)
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), check_exact=True)


@pytest.mark.parametrize("method", ["paper", "refit", "2sls"])
def test_numbers_do_not_depend_on_threads_or_the_cache(fit, method):
    cold, warm = fit(method=method, n_jobs=2), fit(method=method)
    assert recomputed(cold) == set(cold.stages)
    assert not recomputed(warm)
    assert_identical(cold, warm)
    assert_identical(cold, fit(method=method, cache=None, n_jobs=1))


def test_more_splits_compute_only_the_new_ones(fit):
    fit(splits=2)
    assert list(fit(splits=5).stages.values()) == [{"computed": 3, "cached": 2}] * 6


def test_work_common_to_all_splits_is_done_once(fit):
    stages = fit(method="refit").stages
    assert [stages[name]["computed"] for name in ("gram", "partial_out", "first_stage")] == [1, 1, 4]


@pytest.mark.parametrize(
    ("column", "method", "reused"),
    [
        ("y", "paper", {"theta", "cross_moment", "theta_m"}),
        ("y", "refit", {"gram", "partial_out", "leave_out", "first_stage"}),
        ("d", "refit", {"gram", "partial_out"}),
        ("d", "paper", {"theta"}),
        ("z_1", "paper", set()),
    ],
)
def test_a_changed_cell_recomputes_what_depends_on_it(fit, iv_frame, column, method, reused):
    before, frame = fit(method=method), iv_frame()
    frame.loc[7, column] += 1e-3
    after = fit(frame, method=method)
    assert recomputed(after) == set(after.stages) - reused
    assert after.provenance["data_hash"] != before.provenance["data_hash"]
    assert_identical(after, fit(frame, method=method, cache=None))


@pytest.mark.parametrize(
    ("change", "stages"),
    [
        ({"cov": "classical"}, {"covariance"}),
        ({"targets": ["x_0"]}, {"theta_m", "desparsify", "covariance"}),
        ({"tuning": {"lasso_penalty": 0.1}}, {"iv_lasso", "desparsify", "covariance"}),
        ({"seed": 1}, {"theta", "cross_moment", "theta_m", "iv_lasso", "desparsify", "covariance"}),
    ],
)
def test_a_changed_setting_recomputes_what_depends_on_it(fit, change, stages):
    fit()
    assert recomputed(fit(**change)) == stages


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete", "swap"])
def test_a_damaged_entry_is_recomputed(fit, tmp_path, damage):
    before = fit()
    entry, other, *_ = (tmp_path / "v1" / "covariance").iterdir()
    content = entry.read_bytes()
    entry.unlink()
    flipped = content[:-60] + bytes([content[-60] ^ 1]) + content[-59:]
    if damage != "delete":
        entry.write_bytes({"truncate": content[:99], "flip": flipped, "swap": other.read_bytes()}[damage])
    after = fit()
    assert after.stages["covariance"] == {"computed": 1, "cached": 3}
    assert_identical(before, after)


def test_a_wide_split_resumes_from_its_pieces(fit, tmp_path, monkeypatch):
    whole = fit(splits=1, cache=None)
    monkeypatch.setattr(matrices, "NODES_IN_A_PIECE", 4)
    solve, solved = matrices.Nodewise.inverse_rows, []

    def failing_once(self, nodes):
        solved.append(int(nodes[0]))
        if len(solved) == 3:
            raise OSError("the disk is full")
        return solve(self, nodes)

    monkeypatch.setattr(matrices.Nodewise, "inverse_rows", failing_once)
    with pytest.raises(OSError, match="full"):
        fit(splits=1, n_jobs=1)
    assert_identical(fit(splits=1, n_jobs=1), whole)
    assert solved[:4] == [0, 5, 10, 10]


def test_pruning_goes_by_age_or_size_and_spares_other_files(fit, tmp_path):
    fit().save(tmp_path / "v1" / "saved")
    (tmp_path / "v1" / "theta" / "notes.arrow").write_text("mine")

    def entries():
        return set(tmp_path.rglob("*.arrow")) - {tmp_path / "v1" / "theta" / "notes.arrow"}

    def size(paths):
        return sum(path.stat().st_size for path in paths)

    old, *rest = sorted(entries())
    os.utime(old, (time.time() - 1000,) * 2)
    assert command("cache", "prune", "--cache", tmp_path, "--older-than", "500s").startswith("Removed 1 ")
    assert entries() == set(rest)
    half = size(rest) // 2
    command("cache", "prune", "--cache", tmp_path, "--max-size", half)
    assert 0 < size(entries()) <= half
    command("cache", "prune", "--cache", tmp_path, "--max-size", 0)
    left = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert left == {"notes.arrow", "result.json", "splits.parquet"}


@pytest.mark.long_drill
def test_rounding_does_not_depend_on_which_kernels_were_loaded_first():
    script = """
import sys
from hdiv.fitting.analysis import Analysis
from hdiv.cars import ROLES, car_data
from hdiv.fitting.spec import Spec
job = Analysis.from_data(car_data(), Spec.of(**ROLES, method="paper")).job
job.record(sys.argv[1], 0)
print(job.record("theta", 0).root.tobytes().hex())
"""
    printed = {subprocess.check_output([sys.executable, "-c", script, first]) for first in ("theta", "strength")}
    assert len(printed) == 1

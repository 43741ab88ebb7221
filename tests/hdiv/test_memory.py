"""What memory is available, and sources that are read a column at a time."""

import shutil
import subprocess
import sys
import tracemalloc

import pandas as pd
import pyarrow as pa
import pytest

import hdiv
from hdiv import InputError, memory
from hdiv.fitting.spec import Spec
from hdiv.sample.needs import Shape, affordable_workers

ROLES = {"outcome": "y", "endogenous": "d", "controls": "x_*", "instruments": "z_*", "method": "2sls"}
MB = 10**6


def test_the_limit_may_be_infinite(iv_frame, monkeypatch):
    monkeypatch.setenv("HDIV_MEMORY_GB", "inf")
    assert hdiv.fit(iv_frame(), **ROLES).nobs == 300


@pytest.mark.parametrize("setting", ["nan", "-1", "0", "16GB"])
def test_a_limit_that_is_no_size_is_refused(iv_frame, monkeypatch, setting):
    monkeypatch.setenv("HDIV_MEMORY_GB", setting)
    with pytest.raises(InputError, match="HDIV_MEMORY_GB must be a number of gigabytes"):
        hdiv.fit(iv_frame(), **ROLES)


CGROUPS = {
    "version 2, limited by a parent": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n",
        "sys/fs/cgroup/slurm/memory.max": str(900 * MB),
        "sys/fs/cgroup/slurm/job_7/memory.max": str(50 * MB),
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_8/memory.max": str(MB),
    },
    "version 1, shared with another process": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/\n",
        "proc/self/mountinfo": "40 36 0:36 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": str(80 * MB),
        "sys/fs/cgroup/memory/slurm/job_7/memory.stat": f"total_cache {20 * MB}\ntotal_rss {40 * MB}\n",
    },
    "a container that sees only its own group": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        "proc/self/mountinfo": "40 36 0:36 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": str(50 * MB),
    },
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_the_tightest_control_group_sets_the_limit(tmp_path, monkeypatch, layout):
    for name, text in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "held_bytes", lambda: 10 * MB)
    assert memory.machine_bytes(tmp_path) == 50 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_DATA", "RLIMIT_AS"])
def test_what_a_process_limit_leaves_can_be_allocated_and_no_more(kind):
    program = f"""
import mmap, resource
from hdiv.memory import held_bytes, process_bytes
resource.setrlimit(resource.{kind}, (500_000_000, resource.getrlimit(resource.{kind})[1]))
room = int(process_bytes()) - held_bytes()
for size in (room - 30_000_000, room + 30_000_000):
    try:
        mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE).close()
        print("fits")
    except OSError:
        print("fails")
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["fits", "fails"]


def test_only_the_dense_columns_may_go_to_disk(iv_frame, tmp_path, monkeypatch):
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.01")
    monkeypatch.setenv("HDIV_SCRATCH", str(tmp_path / "absent"))
    assert hdiv.fit(iv_frame(1000, 90), **ROLES).nobs == 1000
    with pytest.raises(InputError, match="HDIV_SCRATCH"):
        hdiv.fit(iv_frame(10_000, 90), **ROLES)
    monkeypatch.setenv("HDIV_SCRATCH", str(tmp_path))
    with pytest.raises(InputError, match=r"needs about .* 1,007 columns"):
        hdiv.fit(iv_frame(1100, 1000), **ROLES)


def test_each_worker_needs_its_own_copy(monkeypatch):
    monkeypatch.setattr("hdiv.sample.needs.held_bytes", lambda: 10**9)
    shape = Shape(1_000_000, 1, 90, 8)  # 1.6 GB, and 0.35 GB of libraries
    spec = Spec.of(**ROLES)
    monkeypatch.setenv("HDIV_MEMORY_GB", "inf")
    assert affordable_workers(shape._replace(rows=10**9), spec, 8) == 8
    monkeypatch.setenv("HDIV_MEMORY_GB", "8")
    assert affordable_workers(shape, spec, 16) == 3
    assert affordable_workers(shape, spec, 2) == 2
    monkeypatch.setenv("HDIV_MEMORY_GB", "2.5")
    with pytest.raises(InputError, match="without local Dask workers"):
        affordable_workers(shape, spec, 2)


def test_a_text_file_too_large_to_read_is_sent_to_parquet(iv_frame, tmp_path, monkeypatch):
    iv_frame(2000, 40).round().astype(int).to_csv(tmp_path / "data.csv")
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match="as Parquet"):
        hdiv.fit(tmp_path / "data.csv", **ROLES)


@pytest.mark.parametrize("model", [ROLES, {"formula": "y ~ x_0 + [d ~ z_0]"}])
def test_a_fit_that_cannot_fit_is_refused_before_its_rows_are_read(iv_frame, monkeypatch, model):
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match="This fit needs about"):
        hdiv.fit(iv_frame(12_000).assign(y=[["unreadable"]] * 12_000), **model)


@pytest.fixture
def large_parquet(iv_frame, tmp_path, monkeypatch):
    frame = iv_frame(20_000, 90).assign(x_7=lambda f: f.x_7.mask(f.index % 1000 == 0))
    frame.to_parquet(tmp_path / "data.parquet")
    monkeypatch.setenv("HDIV_MEMORY_GB", "0.01")
    monkeypatch.setenv("HDIV_SCRATCH", str(tmp_path))
    return frame, tmp_path / "data.parquet"


@pytest.mark.parametrize("by_formula", [False, True])
def test_a_large_parquet_file_is_read_a_column_at_a_time(large_parquet, monkeypatch, by_formula):
    frame, path = large_parquet
    formula = "y ~ " + " + ".join(f"I(x_{j} * 1)" if j % 2 else f"x_{j}" for j in range(90)) + " + [d ~ z_0]"
    model = {"formula": formula, "method": "2sls"} if by_formula else ROLES
    for module in ("hdiv.linalg.tall", "hdiv.sample.matrix"):  # a whole block is half of these data
        monkeypatch.setattr(f"{module}.CELLS_AT_ONCE", 40_000)
    with monkeypatch.context() as patch:
        patch.setenv("HDIV_MEMORY_GB", "inf")
        expected = hdiv.fit(frame, **model)
    in_arrow = pa.total_allocated_bytes()
    tracemalloc.start()
    result = hdiv.fit(path, **model)
    held = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - in_arrow
    tracemalloc.stop()
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), check_exact=True)
    assert result.missing == {"x_7": 20}
    assert held < frame.memory_usage().sum() / 2


def test_a_file_that_changes_between_passes_is_refused(large_parquet, monkeypatch):
    """The scratch disk is measured after the pass that finds the gaps, and before the one that copies the columns."""
    frame, path = large_parquet
    disk_usage = shutil.disk_usage

    def rewrite_and_measure(folder):
        frame.assign(x_0=frame.x_0[::-1].to_numpy() + 1).to_parquet(path)
        return disk_usage(folder)

    monkeypatch.setattr(shutil, "disk_usage", rewrite_and_measure)
    with pytest.raises(InputError, match=r"changed|Cannot read"):
        hdiv.fit(path, **ROLES)


def test_a_column_of_a_text_file_can_be_asked_for_twice(iv_frame, tmp_path):
    """ujive forms its columns again, once it has dropped a row that is fitted exactly."""
    frame = iv_frame().assign(x_alone=lambda f: 1.0 * (f.index == 5))
    frame.to_csv(tmp_path / "data.csv")
    found, expected = (hdiv.fit(data, **ROLES | {"method": "ujive"}) for data in (tmp_path / "data.csv", frame))
    assert found.nobs == 299
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), check_exact=True)

"""What a study's folder holds after groups come and go, and after writing fails or is killed."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.files import write_files
from hdiv.flows import run_study
from hdiv.flows.cli import app
from hdiv.study.history import Run
from hdiv.study.specifications import folders

STORED = Path(__file__).parents[1] / "stored" / "v2" / "study"
TWO = 'method = "2sls"\n[specifications.a]\n[specifications.b]\nmethod = "ols"'


@pytest.fixture
def by_level(served, iv_frame):
    """Runs the study by k, on a hundred rows for each level."""

    def run(*levels):
        frame = iv_frame().head(100 * len(levels)).assign(k=np.repeat(levels, 100))
        frame.to_csv(served.folder / "data.csv", index=False)
        return run_study(served.study('method = "2sls"\nby = "k"'))

    return run


@pytest.fixture
def printed(capsys):
    def command(*arguments):
        capsys.readouterr()
        app(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr().out

    return command


def compared(printed, out):
    return pd.read_csv(StringIO(printed("compare", out, "--format", "csv"))).model.tolist()


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".jsonl"}


def test_a_group_that_vanishes_is_warned_of_once_and_kept_only_in_the_history(served, by_level, printed):
    def falls(results):
        return [notice.message for each in results.values() for notice in each.warnings if notice.code == "rows_fell"]

    out = served.folder / "out"
    lost = by_level("a", "b", "c")["k=c"]
    shutil.rmtree(out / "k-c" / "history")  # dated copies may be deleted
    (out / "k-c" / "notes.txt").write_text("mine")
    (warning,) = falls(by_level("a", "b"))
    assert "'k=c', with 100 rows" in warning
    assert compared(printed, out) == ["k-a", "k-b"]
    assert sorted(os.listdir(out / "k-c")) == ["history", "notes.txt"]
    runs = json.loads(printed("history", out, "--json"))["runs"]
    assert hdiv.load(runs[2]["folder"]).params["d"] == lost.params["d"]
    assert runs[3]["warnings"] == [{"code": "rows_fell", "message": warning}]
    assert falls(by_level("a", "b")) == falls(by_level("a", "b", "c")) == []
    assert compared(printed, out) == ["k-a", "k-b", "k-c"]


def test_nothing_of_an_earlier_shape_of_the_study_passes_for_current(served, printed):
    out = served.folder / "out"
    run_study(served.study('method = "2sls"'))
    run_study(served.study(TWO))
    assert compared(printed, out) == ["a", "b"]
    served.fit(method="liml", controls="x_0").save(out / "b")
    run_study(served.study('method = "2sls"'))
    kept = {path.relative_to(out).as_posix() for path in files_in(out) if "history" not in path.parts}
    assert kept == {home + file for home in ("", "b/") for file in ("result.json", "splits.parquet", "report.html")}


def test_compare_leaves_out_what_an_earlier_release_left_behind(tmp_path, printed):
    log = shutil.copytree(STORED, tmp_path / "out") / "history" / "runs.jsonl"
    assert compared(printed, tmp_path / "out") == ["base", "classical"]
    last = [run for run in map(json.loads, log.read_text().splitlines()) if "results" in run][-1]
    with log.open("a") as file:
        print(json.dumps(last | {"id": "9999", "results": {"base": last["results"]["base"]}}), file=file)
    assert compared(printed, tmp_path / "out") == ["base"]


def test_a_folder_holds_the_same_group_in_every_run(served, by_level):
    def group_in(folder):
        return hdiv.load(served.folder / "out" / folder).provenance["settings"]["where"]

    by_level("1", "a-b")
    by_level("-1", "1", "a b")
    assert group_in("k-1") == "k == '1'"
    assert not (served.folder / "out" / "k-a-b" / "result.json").exists()


def test_a_level_with_a_sign_never_takes_the_plain_folder():
    for name in ("k=-1", "k=<1", "k=1+", "k=1%", "k=.1", "y, k=-1, j=2"):
        assert "_" in folders([name])[name]
    plain = {"k=1": "k-1", "main, k=New York, j=1.5": "main-k-New-York-j-1-5", "log(y), k=a": "log-y-k-a"}
    assert folders(plain) == plain
    earlier = Run("", "", {"k=-1": {"folder": "k-1/history/0"}})
    found = folders(["k=1", "k=-1"], [earlier])
    assert found["k=-1"] == "k-1" != found["k=1"]


def refusing(monkeypatch, refuses):
    replace = os.replace

    def as_on_windows(source, target):
        if refuses(Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)


def test_one_file_that_cannot_be_replaced_leaves_all_as_they_were(served, monkeypatch):
    run_study(served.study(TWO))
    before = files_in(served.folder / "out")
    refusing(monkeypatch, lambda path: path.name == "comparison.csv")
    with pytest.raises(PermissionError, match=r"(?s)out/comparison\.csv.*Excel.*as they were"):
        run_study(served.study(TWO.replace("specifications.b", "specifications.c")), {"where": "x_0 > 0"})
    assert files_in(served.folder / "out") == before


def test_files_that_cannot_be_put_back_are_named(served, monkeypatch):
    run_study(served.study(TWO))
    seen = []
    refusing(
        monkeypatch, lambda path: "out" in path.parts and (seen.append(path) or "splits.parquet" in str(seen[:-1]))
    )
    with pytest.raises(OSError, match=r"are new, and the others old: '\S+/a/splits.parquet'") as refused:
        run_study(served.study(TWO), {"where": "x_0 > 0"})
    assert "as they were" not in str(refused.value.__notes__)


def test_a_full_disk_is_named_by_its_file(user, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    result = user.fit(method="ols")
    monkeypatch.setattr("hdiv.pipeline.codec.write", full)
    with pytest.raises(OSError, match=r"No space left on device: '\S+/cache/v1/\w+/\w+\.arrow'"):
        user.fit(method="ols", cache=user.folder / "cache")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '\S+/out/splits\.parquet'"):
        result.save(user.folder / "out")
    assert list(files_in(user.folder)) == [user.folder / "data.csv"]


def test_the_next_write_clears_away_what_a_kill_left(tmp_path):
    killed = """
import os, pathlib, hdiv.files
os.replace = lambda *paths: os._exit(9)
hdiv.files.write_files(pathlib.Path(), {"a": "new", "b/c": "new"})
"""
    assert subprocess.run([sys.executable, "-c", killed], cwd=tmp_path, check=False).returncode == 9
    assert list(tmp_path.glob("*.tmp"))
    for name in ("mine.tmp", f"a.{'f' * 32}.tmp"):
        (tmp_path / name).touch()
    write_files(tmp_path, {"a": "newer"})
    assert sorted(path.name for path in files_in(tmp_path)) == ["a", "mine.tmp"]


def test_writers_to_one_folder_take_turns(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda text: write_files(tmp_path, dict.fromkeys(map(str, range(50)), text)), "ab"))
    assert len(set(files_in(tmp_path).values())) == 1

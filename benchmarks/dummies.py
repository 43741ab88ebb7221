"""Designs with thousands of dummies: two real studies beside a sparse UJIVE, and a million court cases."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

import hdiv
from benchmarks.common import Figure, at_most, cpu_seconds, memory_under, reference_file, scratch
from benchmarks.data import JUDGES_PER_COURT, PERIODS, court_cases
from benchmarks.sparse_ujive import Sets, ujive
from benchmarks.timed_fit import Timing, fit_apart

_REPEATS = 3


class Study(NamedTuple):
    title: str
    file: str
    outcome: str
    endogenous: str
    instruments: str
    absorb: list[str]
    everything: Sets


EXAMINERS = Study(
    title="Patent examiners (34,435 rows, 4,238 instruments)",
    file="fhl.csv.gz",
    outcome="ln_total_patents_appl",
    endogenous="dallowed",
    instruments="C(examiner)",
    absorb=["ind_year"],
    everything=[["examiner"], ["ind_year"]],
)
QUARTERS_OF_BIRTH = Study(
    title="Angrist and Krueger (329,509 rows, 180 instruments)",
    file="ak80.csv.gz",
    outcome="lwage",
    endogenous="education",
    instruments="C(qob):C(yob) + C(qob):C(sob)",
    absorb=["sob", "yob"],
    everything=[["sob", "qob"], ["yob", "qob"]],
)


def examiners() -> Iterator[Figure]:
    yield from _beside_sparse_ujive(EXAMINERS, ujive_target=0.5, default_target=2)


def angrist_krueger() -> Iterator[Figure]:
    yield from _beside_sparse_ujive(QUARTERS_OF_BIRTH, ujive_target=1, default_target=6)


def _beside_sparse_ujive(study: Study, ujive_target: float, default_target: float) -> Iterator[Figure]:
    if not (path := reference_file(study.file)):
        return
    table = pd.read_csv(path)
    controls = [[name] for name in study.absorb]
    baseline = partial(ujive, table, study.outcome, study.endogenous, controls, study.everything)
    (expected, _), theirs = baseline(), cpu_seconds(baseline, _REPEATS)
    formula = f"{study.outcome} ~ [{study.endogenous} ~ {study.instruments}]"
    for method, name, target, most_gb in (
        ("ujive", "`ujive`", ujive_target, 1),
        ("refit", "the default", default_target, 1.5),
    ):
        tuning = {"as_published": method == "ujive"}
        settings = {"formula": formula, "absorb": study.absorb, "method": method, "tuning": tuning}
        apart = fit_apart(path, read_first=True, **settings)
        if method == "ujive" and not math.isclose(apart.estimate, expected, rel_tol=1e-5):
            raise AssertionError(f"hdiv's UJIVE is {apart.estimate}, and the baseline's {expected}.")
        ours = cpu_seconds(partial(hdiv.fit, table, **settings, n_jobs=1), _REPEATS)
        yield at_most(f"{study.title}: time of {name}, against a sparse UJIVE", ours, theirs, target)
        yield memory_under("Its peak memory", apart.peak_gb, most_gb)


def judges(n: int = 1_000_000, courts: int = 500) -> Iterator[Figure]:
    whole = _fit_court_cases(n, courts)
    tenth = _fit_court_cases(n // 10, courts // 10)
    work = f"{n:,} rows, {courts * JUDGES_PER_COURT:,} judges, {courts * PERIODS:,} absorbed cells, clustered by cell"
    yield at_most(f"{work}: time of the default, against a tenth of each", whole.cpu, tenth.cpu, 12)
    yield memory_under("Its peak memory", whole.peak_gb, 4)


def _fit_court_cases(n: int, courts: int) -> Timing:
    with scratch() as folder:
        court_cases(n, courts).to_parquet(folder / "data.parquet")
        return fit_apart(folder / "data.parquet", formula="y ~ [d ~ C(judge)]", absorb="cell", cluster="cell")

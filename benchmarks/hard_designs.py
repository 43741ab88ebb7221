"""The default method beyond the panel: weights, two-way clusters, several regressors, and shuffled examiners."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import hdiv
from benchmarks.common import PUBLISHED
from hdiv.simulate.designs import errors, replication_rng
from hdiv.simulate.panel import RECORD_SEED

REPS = 400
Case = tuple[pd.DataFrame, str, dict[str, Any]]
_ART_UNITS = 10


def weighted_counties(rng: Generator) -> Case:
    """60 county dummies that confound, 600 rows, and weights that vary tenfold"""
    county = rng.integers(60, size=600)
    effect = 0.5 * rng.standard_normal(60)[county]
    u, v = errors(rng, 600, 0.6)
    z = effect + rng.standard_normal(600)
    table = pd.DataFrame({"y": z + v + effect + u, "d": z + v, "z": z, "county": county, "w": 10 ** rng.random(600)})
    return table, "y ~ C(county) + [d ~ z]", {"weights": "w"}


def two_way_shocks(rng: Generator) -> Case:
    """30 instruments that vary by firm and by year, as the errors do, with 40 firms and 30 years"""
    firm, year = np.divmod(np.arange(1200), 30)
    E = rng.standard_normal((1200, 30)) + 0.5 * rng.standard_normal((40, 30))[firm]
    E += 0.5 * rng.standard_normal((30, 30))[year]
    u, v = errors(rng, 1200, 0.6) + 0.4 * np.array(errors(rng, 40, 0.6))[:, firm]
    u, v = (u, v) + 0.4 * np.array(errors(rng, 30, 0.6))[:, year]
    d = 0.08 * E.sum(axis=1) + v
    table = pd.DataFrame(E).add_prefix("z").assign(y=d + u, d=d, firm=firm, year=year)
    return table, f"y ~ [d ~ {' + '.join(table.columns[:30])}]", {"cluster": ["firm", "year"], "splits": 3}


def two_treatments(rng: Generator) -> Case:
    """Two regressors, and 60 judges with uneven caseloads in 15 absorbed courts"""
    shares = np.tile([1, 2, 4, 8], 15)
    judge = rng.choice(60, 1500, p=shares / shares.sum())
    u, v = errors(rng, 1500, 0.6)
    first, second = 0.6 * rng.standard_normal((2, 60))[:, judge]
    d, other = first + v, second + 0.5 * u + rng.standard_normal(1500)
    table = pd.DataFrame({"y": d - other + u, "d": d, "other": other, "judge": judge, "court": judge // 4})
    return table, "y ~ [d + other ~ C(judge)]", {"absorb": "court"}


def coverage(design: Callable[[Generator], Case]) -> list[str]:
    hits = []
    for number in range(REPS):
        table, formula, settings = design(replication_rng(RECORD_SEED, number))
        lower, upper = hdiv.fit(table, formula, seed=number, n_jobs=1, **settings).conf_int().loc["d"]
        hits.append(lower <= 1 <= upper)
    return [f"Coverage: {design.__doc__}", _share(hits), f"{REPS} samples"]


def shuffled_examiners() -> list[str]:
    """Examiners are shuffled within art unit and year, so that they predict nothing."""
    table = pd.read_csv(Path(os.environ["HDIV_REFERENCE_DATA"]) / "fhl.csv.gz")
    table = table[table.gau.isin(table.gau.value_counts().index[:_ART_UNITS])].sort_values("ind_year")
    cells, warned = table.ind_year.factorize()[0], []
    for number in range(REPS // 2):
        order = np.lexsort([replication_rng(RECORD_SEED, number).random(len(table)), cells])
        shuffled = table.assign(examiner=table.examiner.to_numpy()[order])
        formula = "ln_total_patents_appl ~ [dallowed ~ C(examiner)]"
        result = hdiv.fit(shuffled, formula, absorb="ind_year", cluster="examiner", n_jobs=1)
        warned.append("weak_instruments" in [warning.code for warning in result.warnings])
    work = f"Warned of weak instruments: the {_ART_UNITS} largest art units' patent examiners, shuffled, and clustered"
    return [work, _share(warned), f"{len(warned)} shuffles of {len(table):,} rows"]


def _share(hits: list[bool]) -> str:
    share = np.mean(hits)
    return f"{share:.3f} ({np.sqrt(share * (1 - share) / len(hits)):.3f})"


def main() -> None:
    rows = [coverage(design) for design in (weighted_counties, two_way_shocks, two_treatments)]
    rows += [shuffled_examiners()] if "HDIV_REFERENCE_DATA" in os.environ else []
    table = pd.DataFrame(rows, columns=["work", "measured", "detail"])
    table.to_csv(PUBLISHED / "hard_designs.csv", index=False)
    table.to_csv(sys.stdout, index=False)


if __name__ == "__main__":
    main()

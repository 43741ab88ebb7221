"""`paper` on the panel, control coefficients, the paper's tables and its car study. It resumes from artifacts/cache."""

import argparse
from functools import partial

import pandas as pd

from benchmarks.common import CACHE, PUBLISHED
from hdiv.cars.application import PAPER, car_study
from hdiv.fitting.analysis import Analysis
from hdiv.pipeline.store import store_at
from hdiv.report.blocks import Table
from hdiv.simulate import monte_carlo
from hdiv.simulate.panel import APPLIED, MANY_CONTROLS, PANEL

FEWER_REPS = 200
CONTROL_DESIGNS = ["sparse", "wide", "county_dummies", "diffuse_tall", "diffuse_wide"]
CONTROL_REPS = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of paper, controls, tables, cars")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    run, parts = partial(monte_carlo, cache=CACHE, n_jobs=options.n_jobs), options.parts

    def keep(name: str, *tables: pd.DataFrame) -> None:
        pd.concat(tables).dropna(axis=1, how="all").to_csv(PUBLISHED / f"{name}.csv", index=False, float_format="%.4g")

    if not parts or "paper" in parts:
        designs = [name for name in PANEL if name not in APPLIED | MANY_CONTROLS]
        keep("calibration_paper", run(designs, reps=FEWER_REPS, methods="paper", splits=1).table)
    if not parts or "controls" in parts:
        keep(
            "calibration_controls",
            run(CONTROL_DESIGNS, reps=CONTROL_REPS, methods="refit", splits=1, targets="all").table,
        )
    if not parts or "tables" in parts:
        simulation = run("paper", reps=FEWER_REPS, methods="paper")
        keep("paper_tables", simulation.table)
        (PUBLISHED / "paper_tables.md").write_text(simulation.to_markdown(), encoding="utf-8")
        for name, figure in simulation.figures().items():
            figure.savefig(PUBLISHED / f"{name}.png", dpi=90)
    if not parts or "cars" in parts:
        study = car_study(Analysis.run, store_at(CACHE), splits=200, seed=0, published_error=False)
        tables = [block.markdown() for block in study.blocks() if isinstance(block, Table)]
        (PUBLISHED / "cars.md").write_text("\n".join(tables), encoding="utf-8")
        study.results[PAPER].plot("splits").savefig(PUBLISHED / "cars.png", dpi=90)


if __name__ == "__main__":
    main()

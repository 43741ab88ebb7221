"""The record: the calibration panel, the paper's tables and its car study. It resumes from artifacts/cache."""

import argparse
from functools import partial

import pandas as pd

from benchmarks.common import CACHE, PUBLISHED
from hdiv.analysis import Analysis
from hdiv.cars.application import PAPER, car_study
from hdiv.pipeline.store import store_at
from hdiv.report.blocks import Table
from hdiv.simulate import Simulation, monte_carlo
from hdiv.simulate.panel import PANEL

FEWER_REPS = 200
REFIT_REPS = (
    dict.fromkeys(PANEL, 1000)
    | dict.fromkeys(["judges", "heavy_tails", "polynomial", "modest_instruments"], 400)
    | {"all_endogenous": FEWER_REPS}
)
CONTROL_DESIGNS = ["sparse", "wide", "all_endogenous"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of refit, paper, controls, tables, cars")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    run, parts = partial(monte_carlo, cache=CACHE, n_jobs=options.n_jobs), options.parts

    def keep(name: str, *tables: pd.DataFrame) -> None:
        pd.concat(tables).dropna(axis=1, how="all").to_csv(PUBLISHED / f"{name}.csv", index=False, float_format="%.4g")

    if not parts or "refit" in parts:
        keep("calibration_refit", *(run(name, reps=reps, methods="refit").table for name, reps in REFIT_REPS.items()))
    if not parts or "paper" in parts:
        keep("calibration_paper", run("calibration", reps=FEWER_REPS, methods="paper", splits=1).table)
    if not parts or "controls" in parts:
        keep(
            "calibration_controls",
            run(CONTROL_DESIGNS, reps=FEWER_REPS, methods="refit", splits=1, targets="all").table,
        )
    if not parts or "tables" in parts:
        paper = run("paper", reps=FEWER_REPS, methods="paper")
        refit = run("paper", reps=FEWER_REPS, methods="refit", targets="fifth")
        simulation = Simulation(paper.plan, pd.concat([paper.replications, refit.replications], ignore_index=True), {})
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

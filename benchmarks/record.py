"""The simulation record: the calibration panel and the paper's tables. It resumes from artifacts/cache."""

import argparse
from functools import partial

import pandas as pd

from benchmarks.common import CACHE, PUBLISHED
from hdiv.simulate import monte_carlo
from hdiv.simulate.panel import PANEL

FEWER_REPS, REPS = 200, 1000
SLOW_DESIGNS = ["all_endogenous"]
"""Those on which one fit of `refit` takes over a second."""
CONTROL_DESIGNS = ["sparse", "wide", "all_endogenous"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of refit, paper, controls, tables")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    run, parts = partial(monte_carlo, cache=CACHE, n_jobs=options.n_jobs), options.parts

    def keep(name: str, *tables: pd.DataFrame) -> None:
        pd.concat(tables).dropna(axis=1, how="all").to_csv(PUBLISHED / f"{name}.csv", index=False, float_format="%.4g")

    if not parts or "refit" in parts:
        quick = run([name for name in PANEL if name not in SLOW_DESIGNS], reps=REPS, methods="refit")
        keep("calibration_refit", quick.table, run(SLOW_DESIGNS, reps=FEWER_REPS, methods="refit").table)
    if not parts or "paper" in parts:
        keep("calibration_paper", run("calibration", reps=FEWER_REPS, methods="paper", splits=1).table)
    if not parts or "controls" in parts:
        keep(
            "calibration_controls",
            run(CONTROL_DESIGNS, reps=FEWER_REPS, methods="refit", splits=1, targets="all").table,
        )
    if not parts or "tables" in parts:
        simulation = run("paper", reps=FEWER_REPS)
        keep("paper_tables", simulation.table)
        (PUBLISHED / "paper_tables.md").write_text(simulation.to_markdown(), encoding="utf-8")
        for name, figure in simulation.figures().items():
            figure.savefig(PUBLISHED / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()

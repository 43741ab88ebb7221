"""The default method on the calibration panel: its interval, its weak-instrument set and its warnings.

Name designs to measure only those. Each writes its own row, so a run can be split or resumed.
"""

import pandas as pd
from scipy import stats

from benchmarks.common import PUBLISHED, record_by_design
from benchmarks.inference import fit_draw
from hdiv.simulate.designs import replication_rng
from hdiv.simulate.panel import APPLIED, MANY_CONTROLS, PANEL, RECORD_SEED

TABLE = PUBLISHED / "calibration_refit.csv"
_SLOW = ("many_weak", "many_moderate", "siblings", "birth_quarters", "courts", "courts_by_court", "small_courts")
_WITH_FOLDS = ("overidentified", "many_instruments", "ten_endogenous", "heavy_tails", "polynomial")
REPS = (
    dict.fromkeys(PANEL, 500)
    | dict.fromkeys((*APPLIED, *MANY_CONTROLS, "judges"), 1000)
    | dict.fromkeys((*_SLOW, "idle_judges", "modest_instruments"), 400)
    | dict.fromkeys(_WITH_FOLDS, 200)
    | {"diffuse_instruments": 500, "all_endogenous": 40}
)
"""Most for the applied designs, and fewest where a fit draws folds for each of its splits."""


def replicate(design: str, number: int) -> dict[str, float]:
    draw = PANEL[design](replication_rng(RECORD_SEED, number))
    result, truth = fit_draw(draw, targets="d0", seed=number), draw.beta[0]
    lower, upper = result.conf_int().iloc[0]
    codes = [warning.code for warning in result.warnings]
    found = {"coverage": lower <= truth <= upper, "length": upper - lower}
    found |= {code: code in codes for code in ("weak_instruments", "dense_controls")}
    if len(result.endogenous) == 1:
        pieces = result.weak_iv_set()
        found["set_coverage"] = any(low <= truth <= high for low, high in pieces)
        found["set_length"] = sum(high - low for low, high in pieces)
    if result.diagnostics.selected is not None:
        selected = result.diagnostics.selected.iloc[0]
        margin = float(stats.t.ppf(0.975, selected.dof) * selected.std_error)
        found |= {"selected_coverage": abs(selected.estimate - truth) <= margin, "selected_length": 2 * margin}
    return found


def measure(design: str) -> pd.DataFrame:
    return pd.DataFrame([replicate(design, number) for number in range(REPS[design])], dtype=float)


if __name__ == "__main__":
    record_by_design(TABLE, PANEL, measure)

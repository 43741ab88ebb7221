"""DoubleML's PLIV with a cross-validated Lasso, on the calibration designs that have one instrument."""

import argparse
import warnings

import doubleml
import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import PUBLISHED
from hdiv.simulate.designs import Draw, replication_rng
from hdiv.simulate.panel import PANEL, RECORD_SEED

OUT = PUBLISHED / "calibration_doubleml.csv"
ONE_INSTRUMENT = [name for name, design in PANEL.items() if design(replication_rng(0, 0)).instruments.shape[1] == 1]


def interval(draw: Draw, replication: int) -> tuple[float, float]:
    np.random.seed(replication)  # DoubleML draws its folds from NumPy's global state.
    lasso = make_pipeline(StandardScaler(), LassoCV(alphas=20, eps=0.01, tol=1e-3))
    data = doubleml.DoubleMLData.from_arrays(draw.controls, draw.y, draw.endogenous, draw.instruments)
    lower, upper = doubleml.DoubleMLPLIV(data, lasso, lasso, lasso).fit().confint().iloc[0]
    return lower, upper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--resume", action="store_true", help="keep the designs that the table already has")
    options = parser.parse_args()
    reps = options.reps
    warnings.simplefilter("ignore")
    rows = pd.read_csv(OUT).to_dict("records") if options.resume else []
    done = {row["design"] for row in rows}
    for name in (name for name in ONE_INSTRUMENT if name not in done):
        covered, lengths = [], []
        for replication in range(reps):
            draw = PANEL[name](replication_rng(RECORD_SEED, replication))
            lower, upper = interval(draw, replication)
            covered.append(lower <= draw.beta[0] <= upper)
            lengths.append(upper - lower)
        rows.append({"design": name, "reps": reps, "coverage": np.mean(covered), "length": np.median(lengths)})
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(OUT, index=False, float_format="%.4f")


if __name__ == "__main__":
    main()

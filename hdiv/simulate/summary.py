"""From replications to a table with Monte Carlo errors, and its comparison with the paper's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdiv.simulate.cells import PUBLISHED_REPS, Cell, Published

AGREES_WITHIN = 3
"""Monte Carlo errors of the difference between our figure and the paper's."""


def summarise(replications: pd.DataFrame, cells: Sequence[Cell]) -> pd.DataFrame:
    """A row for each design and method. A column that ends in `_mcse` is a Monte Carlo standard error."""
    groups = dict(iter(replications.groupby("design")))
    rows = []
    for cell in cells:
        for method, draws in groups[cell.name].groupby("method", sort=False):
            row = {"design": cell.name, "method": method, "reps": len(draws), "splits": cell.splits}
            row |= _figures(draws)
            if cell.published and cell.is_published(method):
                row |= _against_paper(row, cell.published)
            rows.append(row)
    return pd.DataFrame(rows)


def _figures(draws: pd.DataFrame) -> dict[str, float]:
    figures: dict[str, float] = {}
    averaged = {
        "coverage": draws.covered.astype(float),
        "coverage_nonzero": draws.covered_nonzero,
        "coverage_zero": draws.covered_zero,
        "bias": draws.estimate - draws.truth,
        "lasso_bias": draws.lasso - draws.truth,
    }
    for name, values in averaged.items():
        figures |= {name: values.mean(), f"{name}_mcse": values.sem()}
    # Where there is no interval, nothing is ruled out.
    lengths = draws.length.where(draws.std_error > 0, np.inf)
    figures["length"], figures["length_mcse"] = _median(lengths)
    return figures | {
        "median_bias": (draws.estimate - draws.truth).dropna().median(),
        "unidentified": (~draws.identified).mean(),
        "failed": (draws.error != "").mean(),
        "coverage_if_identified": draws.covered[draws.identified].astype(float).mean(),
    }


def _median(values: pd.Series) -> tuple[float, float]:
    """The median, and its error: half the gap between the order statistics √n/2 places to each side."""
    ordered, count = np.sort(values), len(values)
    reach = np.sqrt(count) / 2
    low, high = (ordered[int(np.clip(round((count - 1) / 2 + k), 0, count - 1))] for k in (-reach, reach))
    return float(np.median(ordered)), float((high - low) / 2) if count > 1 and np.isfinite(high) else np.nan


def _against_paper(row: dict, published: Published) -> dict[str, float | str]:
    """The paper gives no errors, so we take its replications to vary as ours do."""
    reps = row["reps"]
    compared: dict[str, float | str] = {}
    differing = []
    for name, theirs in published._asdict().items():
        error = row[f"{name}_mcse"] * np.sqrt(1 + reps / PUBLISHED_REPS)
        if name == "coverage":
            # From both studies' hits, since ours alone give an error of 0 when every interval covers.
            common = (reps * row[name] + PUBLISHED_REPS * theirs) / (reps + PUBLISHED_REPS)
            error = np.sqrt(common * (1 - common) * (1 / reps + 1 / PUBLISHED_REPS))
        gap = (abs(row[name]) - theirs) / error if error > 0 else np.nan
        compared |= {f"{name}_published": theirs, f"{name}_gap": gap}
        differing += [name] if abs(gap) > AGREES_WITHIN else []
    return compared | {"differs_in": " ".join(differing)}

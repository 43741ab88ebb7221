"""The paper's application: its table beside ours, and what else the car data show."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdiv.cars import ROLES, baseline_data, car_data
from hdiv.cars.markets import own_price_elasticities
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.inference import student
from hdiv.pipeline.store import Store
from hdiv.report.blocks import Facts, Table
from hdiv.report.facts import warning_items

# Breunig, Mammen and Simoni, section 5: estimate, 95% bounds, and products with inelastic demand.
PUBLISHED = {
    "Baseline OLS": (-0.0886, -0.0971, -0.0802, 1502),
    "Baseline 2SLS": (-0.1419, -0.1651, -0.1186, 670),
    "Augmented OLS": (-0.0991, -0.1081, -0.0901, 1405),
    "Augmented 2SLS": (-0.1273, -0.1423, -0.1124, 874),
    "Desparsified IV, paper": (-0.2104, -0.2704, -0.1504, 32),
}
PAPER = "Desparsified IV, paper"
REFIT = "Leave-out IV, refit"
_TWO_STAGE = ("Baseline 2SLS", "Augmented 2SLS")
_LONG = (PAPER, REFIT)
_FITS = {
    "Baseline OLS": (baseline_data, "ols"),
    "Baseline 2SLS": (baseline_data, "2sls"),
    "Augmented OLS": (car_data, "ols"),
    "Augmented 2SLS": (car_data, "2sls"),
    PAPER: (car_data, "paper"),
    REFIT: (car_data, "refit"),
}
"""Each row's data and method."""


@dataclass(frozen=True, eq=False)
class CarStudy:
    cars: pd.DataFrame
    results: dict[str, Result]
    clustered: dict[str, Result]
    published_error: bool

    def table(self) -> pd.DataFrame:
        rows = {}
        for name, result in self.results.items():
            estimate = result.params["price"]
            std_error = result.std_errors["price"]
            if self.published_error and name in _TWO_STAGE:
                # The paper's small-sample factor counts the instruments, where HC1 counts the regressors.
                spare = result.nobs - 1 - len(result.controls)
                std_error *= np.sqrt((spare - 1) / (spare - len(result.instruments)))
            # The paper's intervals use the normal distribution.
            found = student.tested(estimate, std_error, np.inf if name in PUBLISHED else result.dof["price"], 0.95)
            inelastic = own_price_elasticities(result, self.cars).inelastic.sum()
            rows[name] = (estimate, found["lower"], found["upper"], inelastic)
        return pd.DataFrame(rows.values(), list(rows), ["estimate", "lower", "upper", "inelastic"])

    def elasticities(self) -> pd.DataFrame:
        paper = own_price_elasticities(self.results[PAPER], self.cars).add_prefix("paper_")
        refit = own_price_elasticities(self.results[REFIT], self.cars).add_prefix("refit_")
        return self.cars[["market", "firm", "price", "share"]].join([paper, refit])

    def blocks(self) -> list[Table | Facts]:
        return [self._coefficients(), self._median_elasticities(), self._errors(), Facts("Notes", self._notes())]

    def _coefficients(self) -> Table:
        def cells(estimate: float, lower: float, upper: float, inelastic: int) -> list[str]:
            return [f"{estimate:.4f}", f"[{lower:.4f}, {upper:.4f}]", str(inelastic)]

        rows = []
        for name, *ours in self.table().itertuples():
            published = cells(*PUBLISHED[name]) if name in PUBLISHED else [""] * 3
            rows.append([name, *cells(*ours), *published])
        header = ["Price coefficient", "hdiv", "95% interval", "Inelastic", "Published", "95% interval", "Inelastic"]
        return Table(header, rows)

    def _median_elasticities(self) -> Table:
        rows = []
        for name, result in self.results.items():
            medians = own_price_elasticities(result, self.cars)[["elasticity", "lower", "upper"]].median()
            rows.append([name, *(f"{value:.2f}" for value in medians)])
        return Table(["Median own-price elasticity", "Estimate", "Lower 95%", "Upper 95%"], rows)

    def _errors(self) -> Table:
        rows = []
        for name, clustered in self.clustered.items():
            figures = (self.results[name].std_errors, clustered.std_errors, clustered.params)
            rows.append([name, *(f"{by_target['price']:.4f}" for by_target in figures)])
        return Table(["Standard errors", "Robust", "Clustered by firm", "Estimate when clustered"], rows)

    def _notes(self) -> list[tuple[str, str]]:
        paper = self.results[PAPER]
        instruments = (
            "These repeat an error in the published instruments, so that the four OLS and 2SLS rows match."
            if self.published_error
            else "Ours are correct. The published 2SLS rows rest on an error in them, which --published repeats."
        )
        splits = f"We pool all {paper.splits} splits. The paper kept those that gave few inelastic products."
        notes = {"instruments": instruments, "splits": splits} | {w.code: w.message for w in paper.warnings}
        for code, message in warning_items(self.clustered[REFIT].record, 0.95):
            notes.setdefault(code, f"When clustered by firm: {message}")
        return list(notes.items())


def car_study(
    run: Callable[[Analysis], Result], store: Store, splits: int, seed: int, published_error: bool
) -> CarStudy:
    """`run` carries out the two long fits."""
    frames = {load: load(published_error=published_error) for load in (baseline_data, car_data)}

    def analysis(name: str, **settings: object) -> Analysis:
        load, method = _FITS[name]
        return Analysis.from_data(frames[load], Spec.of(**ROLES, method=method, seed=seed, **settings), store)

    results = {name: run(analysis(name, splits=splits)) if name in _LONG else analysis(name).run() for name in _FITS}
    clustered = {name: analysis(name, cluster="firm", splits=min(splits, 15)).run() for name in (*_TWO_STAGE, *_LONG)}
    return CarStudy(frames[car_data], results, clustered, published_error)

"""What `hdiv.audit` returns: its findings in words and tables, for the terminal, a notebook and the report."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scipy.special import bdtrc

import hdiv
from hdiv.auditing.findings import BORDERLINE, CHANCE, FAILS, HOLDS, REFUSED, Findings
from hdiv.auditing.plan import REAL
from hdiv.files import write_files
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table, notebook_html, wrap
from hdiv.report.document import to_json
from hdiv.report.escape import for_html, for_markdown, spreadsheet_csv

if TYPE_CHECKING:
    from hdiv.report.figure import Plot

FORMAT = 1
"""The version of the JSON. New keys do not raise it."""
CANNOT_SEE = {
    "Invalid instruments": (
        "Every rebuilt sample has valid instruments. If the real ones affect the outcome directly, or go with "
        "something that was left out, every method can be wrong and the audit will not show it."
    ),
    "A wrong model": (
        "The rebuilt effect is linear and the same for every row, and errors are independent except through the "
        "clusters, time, coordinates or shares that you named."
    ),
    "What the data hide": (
        "The instruments' strength, the endogeneity and the controls' effects are estimates. They are rough where "
        "instruments are weak, clusters are few, or controls outnumber the rows."
    ),
}
_FEW_REPS = 50
_MOST_OTHER_TARGETS = 20
_FEW_CLUSTERS = 10
"""Signs for fewer give under a thousand different samples."""
_OF_REAL_FITS = {
    "weak_instruments": "The real instruments are weak for {methods}, so the audit is rough. Report weak_iv_set() too.",
    "nonlinear_controls": "The real controls act along curves, which {methods} cannot follow. Use learner='stack'.",
    "overidentification": "On the real data the test rejects for {methods}, so some instrument may be invalid.",
}


class Audit(Findings):
    """Each method's record on samples rebuilt from one data set. It prints as the verdict and its tables.

    Examples:
        >>> import hdiv
        >>> cars = hdiv.cars.baseline_data()
        >>> found = hdiv.audit(cars, **hdiv.cars.ROLES, targets=["price", "x_air"], methods="ols", reps=10)
        >>> found.verdict
        "For price, no method's 95% interval holds its level; ols (0%) covers too rarely."
        >>> list(found.for_target("x_air").table.columns[:4])
        ['coverage', 'coverage_error', 'length', 'bias']
        >>> found.to_dict()["format"], len(found.plot().axes)
        (1, 2)
    """

    @property
    def verdict(self) -> str:
        """One sentence."""
        return _verdict(self)

    def plot(self) -> "Plot":
        """Each method's coverage, beside its intervals around the truth."""
        from hdiv.auditing.plot import plot

        return plot(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold, with None for what is missing."""
        return {
            "format": FORMAT,
            "hdiv": hdiv.__version__,
            "outcome": self.outcome,
            "target": self.target,
            **self._judged(),
            "other_targets": {name: self.for_target(name)._judged() for name in self.truth if name != self.target},
            "warnings": {label: self.warning_shares(label) for label in self.plan.specs},
            "cannot_see": CANNOT_SEE,
            "level": self.plan.level,
            "reps": self.plan.reps,
            "placebos": self.plan.placebos,
            "design": self.design,
            "fits": self.fits,
            "settings": {label: spec.to_dict() for label, spec in self.plan.specs.items()},
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the report audit.html, and audit.json, audit.csv and audit.png."""
        figure = self.plot()
        files: dict[str, str | bytes] = {
            "audit.json": to_json(self.to_dict()),
            "audit.csv": spreadsheet_csv(self.table.reset_index()),
            "audit.png": figure._repr_png_(),
            "audit.html": self._page(figure),
        }
        write_files(Path(folder), files)

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(wrap(self.verdict)), *(block.text() for block in _blocks(self))])

    def _repr_html_(self) -> str:
        return notebook_html("".join([_verdict_html(self), *(block.html() for block in _blocks(self))]))

    def _page(self, figure: "Plot") -> str:
        from hdiv.report.page import image, page

        picture = image(figure, "Each method's coverage, and its intervals around the truth")
        parts = [_verdict_html(self), picture, *(block.html() for block in _blocks(self))]
        return page(f"Audit of the effect of {self.target} on {self.outcome}", parts)

    def _judged(self) -> dict[str, Any]:
        table = self.table.astype(object).where(self.table.notna(), None)
        truth = self.truth[self.target]
        return {"truth": truth, "verdict": self.verdict, "best": self.best, "table": table.to_dict("index")}


def markdown(audit: Audit) -> str:
    return f"{for_markdown(audit.verdict)}\n\n{_coverage_table(audit).markdown()}"


def _verdict(audit: Findings) -> str:
    table = audit.table
    level = numbers.percent(audit.plan.level)

    def listed(state: str) -> list[str]:
        return [f"{label} ({_share(value)})" for label, value in table.coverage[table.verdict == state].items()]

    if (best := audit.best) is None:
        sentence = f"For {audit.target}, no method's {level} interval holds its level"
    else:
        sentence = (
            f"For {audit.target}, the shortest {level} interval that holds its level is that of {best}, which covered "
            f"the truth in {_share(table.coverage[best])} of {numbers.counted(audit.plan.reps, 'rebuilt sample')}"
        )
    if failing := listed(FAILS):
        sentence += f"; {_joined(failing)} {'covers' if len(failing) == 1 else 'cover'} too rarely"
    if borderline := listed(BORDERLINE):
        sentence += f"; {_joined(borderline)} {'is' if len(borderline) == 1 else 'are'} borderline"
    return f"{sentence}."


def _verdict_html(audit: Audit) -> str:
    return f"<p><strong>{for_html(audit.verdict)}</strong></p>"


def _blocks(audit: Findings) -> Iterator[Table | Facts]:
    yield _coverage_table(audit)
    if audit.design["shuffle"]:
        yield _placebo_table(audit)
    if len(audit.truth) > 1:
        yield _other_targets(audit)
    if cautions := list(_cautions(audit)):
        yield Facts("Cautions", cautions, alert=True)
    warnings = [(label, shares) for label in audit.plan.specs if (shares := audit.warning_shares(label))]
    if warnings:
        items = [(label, ", ".join(f"{code} {_share(s)}" for code, s in shares.items())) for label, shares in warnings]
        yield Facts("Warnings in the rebuilt samples", items)
    yield Facts("How the samples were rebuilt", list(_how(audit)))
    yield Facts("What the audit cannot see", list(CANNOT_SEE.items()), alert=True)


def _coverage_table(audit: Findings) -> Table:
    rows = []
    for label, row in audit.table.iterrows():
        if row.verdict == REFUSED:
            rows.append([str(label), REFUSED, "", "", "", "", ""])
            continue
        write = _writer(row.length)
        real = numbers.interval(row.lower, row.upper, write) if math.isfinite(row.upper) else "none"
        coverage = f"{row.coverage:.3f} ({row.coverage_error:.3f})"
        rows.append([str(label), row.verdict, coverage, write(row.length), write(row.bias), _share(row.warned), real])
    note = (
        "Monte Carlo errors are in brackets, and length and bias are medians. A method holds its level if its coverage "
        f"is within chance of it and at least {audit.bar:g}, and fails if it is significantly under {audit.bar:g}."
    )
    return Table(["Method", "Verdict", "Coverage", "Length", "Bias", "Warned", "On the real data"], rows, note=note)


def _placebo_table(audit: Findings) -> Table:
    shares = audit.table[["placebo_strong", "placebo_significant", "placebo_both"]].dropna()
    rows = [[str(label), *map(_share, row)] for label, row in shares.iterrows()]
    note = (
        f"The instruments were shuffled {numbers.counted(audit.plan.placebos, 'time')} {audit.design['shuffle']}, so "
        "they explain nothing. A method should then warn that they are weak."
    )
    return Table(["With placebo instruments", "Called strong", "Effect significant", "Both"], rows, note=note)


def _other_targets(audit: Findings) -> Table:
    others = [name for name in audit.truth if name != audit.target]
    labels = [label for label in audit.plan.specs if label not in audit.refusals]
    rows = []
    for name in others[:_MOST_OTHER_TARGETS]:
        other = audit.for_target(name)
        rows.append([name, *(f"{other.table.coverage[label]:.3f}" for label in labels), other.best or "none"])
    note = f"The JSON has all {len(others):,} other targets." if len(others) > len(rows) else ""
    return Table(["Coverage of", *labels, "Shortest that holds"], rows, note=note)


def _cautions(audit: Findings) -> Iterator[tuple[str, str]]:
    if audit.plan.reps < _FEW_REPS:
        yield "Few samples", f"With reps={audit.plan.reps}, only a gross failure can show. Use 200 or more."
    if (fewest := min(audit.design["clusters"].values(), default=math.inf)) < _FEW_CLUSTERS:
        yield "Few clusters", f"With {fewest} clusters the rebuilt samples differ little, so every coverage is rough."
    if reason := audit.design["why_no_placebos"]:
        yield "No placebos", reason
    if audit.design["is_crowded"]:
        yield "Many controls", "With so many for the rows, the audit finds faint confounding only where it is strong."
    real = {label: " ".join(audit.fitted(label, REAL).warnings).split() for label in audit.plan.specs}
    for code, caution in _OF_REAL_FITS.items():
        if warned := [label for label, codes in real.items() if code in codes]:
            yield code.replace("_", " ").capitalize(), caution.format(methods=_joined(warned))
    for label in audit.plan.specs:
        yield from ((label, caution) for caution in _method_cautions(audit, label))


def _method_cautions(audit: Findings, label: str) -> Iterator[str]:
    plan = audit.plan
    row = audit.table.loc[label]
    if row.verdict == REFUSED:
        yield f"It refuses these data. {row.note}"
        return
    if row.no_interval:
        yield f"It gave no interval in {_share(row.no_interval)} of the samples, which count as misses. {row.note}"
    false_claims = round(row.placebo_both * plan.placebos) if row.placebo_both > 0 else 0
    if false_claims and bdtrc(false_claims - 1, plan.placebos, 1 - plan.level) < CHANCE:
        yield f"It claimed strong instruments and a significant effect with {_share(row.placebo_both)} of the placebos."
    if row.verdict == HOLDS and audit.design["real_strength"] and not plan.specs[label].estimator.uses_instruments:
        yield "It holds only because the estimated endogeneity is small, and that estimate is uncertain."


def _how(audit: Findings) -> Iterator[tuple[str, str]]:
    design = audit.design
    truth = audit.truth[audit.target]
    yield "Truth", f"The coefficient of {audit.target} is {truth:.4g}, which was estimated from the real data."
    yield "Intervals", f"Their standard errors are {design['errors']}."
    yield "Errors", _errors(design)
    if (share := design["real_strength"].get(audit.target)) is not None:
        yield "Instruments", f"They keep {_share(share)} of their least-squares strength. The rest was fitted noise."
    if design["has_curves"]:
        yield "Curves", "The controls keep the curves, products and jumps that splines find in the real data."
    if design["controls"] == "layers":
        yield (
            "Controls",
            "Clear effects are kept, and so is the total size of the faint ones and any confounding in them.",
        )
    elif design["controls"]:
        yield "Controls", "Each has its least-squares effect."


def _errors(design: dict[str, Any]) -> str:
    if (shared := design["shared_variance"]) is not None:
        return (
            f"Shocks that rows share make up {_share(round(shared, 2))} of the outcome's, as fitted to the residuals "
            "with allowance for what the controls took out. The rest are residuals with a random sign for each row."
        )
    unit = f"cluster of {' and of '.join(design['clusters'])}" if design["clusters"] else "row"
    return f"They are the real residuals, scaled up for what was fitted, with a random sign for each {unit}."


def _writer(length: float) -> Callable[[float], str]:
    """An interval is about four standard errors long."""
    write = numbers.formatter(length / 4)
    return lambda value: write(value) if math.isfinite(value) else ""


def _share(value: float) -> str:
    return numbers.percent(round(value, 3))


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))

"""An audit in words, tables and a plot, for the terminal, a notebook and the report."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import bdtrc

from hdiv.auditing.audit import BORDERLINE, CHANCE, FAILS, HOLDS, REFUSED, Audit
from hdiv.auditing.plan import REBUILT
from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table, notebook_html, wrap
from hdiv.report.escape import for_html, for_markdown
from hdiv.report.numbers import percent
from hdiv.report.page import image, page
from hdiv.report.plots import ACCENT, DARK, LIGHT, Plot, tick_label

CANNOT_SEE = {
    "Invalid instruments": (
        "Every rebuilt sample has valid instruments. If the real ones affect the outcome directly, or go with "
        "something that was left out, every method can be wrong and the audit will not show it."
    ),
    "A wrong model": (
        "The rebuilt effect is linear and the same for every row, and errors are independent except within the "
        "clusters that you named."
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
    "overidentification": "On the real data the test rejects for {methods}, so some instrument may be invalid.",
}
_MOST_INTERVALS = 40
_BAND = 0.8
"""The share of a method's line that its intervals fill."""


def verdict(audit: Audit) -> str:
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


def text(audit: Audit) -> str:
    return "\n\n".join(["\n".join(wrap(audit.verdict)), *(block.text() for block in _blocks(audit))])


def notebook(audit: Audit) -> str:
    return notebook_html("".join([_verdict_html(audit), *(block.html() for block in _blocks(audit))]))


def markdown(audit: Audit) -> str:
    return f"{for_markdown(audit.verdict)}\n\n{_coverage_table(audit).markdown()}"


def html_page(audit: Audit, figure: Plot) -> str:
    picture = image(figure, "Each method's coverage, and its intervals around the truth")
    parts = [_verdict_html(audit), picture, *(block.html() for block in _blocks(audit))]
    return page(f"Audit of the effect of {audit.target} on {audit.outcome}", parts)


def _verdict_html(audit: Audit) -> str:
    return f"<p><strong>{for_html(audit.verdict)}</strong></p>"


def _blocks(audit: Audit) -> Iterator[Table | Facts]:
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


def _coverage_table(audit: Audit) -> Table:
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


def _placebo_table(audit: Audit) -> Table:
    shares = audit.table[["placebo_strong", "placebo_significant", "placebo_both"]].dropna()
    rows = [[str(label), *map(_share, row)] for label, row in shares.iterrows()]
    note = (
        f"The instruments were shuffled {numbers.counted(audit.plan.placebos, 'time')} {audit.design['shuffle']}, so "
        "they explain nothing. A method should then warn that they are weak."
    )
    return Table(["With placebo instruments", "Called strong", "Effect significant", "Both"], rows, note=note)


def _other_targets(audit: Audit) -> Table:
    others = [name for name in audit.truth if name != audit.target]
    labels = [label for label in audit.plan.specs if label not in audit.refusals]
    rows = []
    for name in others[:_MOST_OTHER_TARGETS]:
        other = audit.for_target(name)
        rows.append([name, *(f"{other.table.coverage[label]:.3f}" for label in labels), other.best or "none"])
    note = f"The JSON has all {len(others):,} other targets." if len(others) > len(rows) else ""
    return Table(["Coverage of", *labels, "Shortest that holds"], rows, note=note)


def _cautions(audit: Audit) -> Iterator[tuple[str, str]]:
    if audit.plan.reps < _FEW_REPS:
        yield "Few samples", f"With reps={audit.plan.reps}, only a gross failure can show. Use 200 or more."
    if (fewest := min(audit.design["clusters"].values(), default=math.inf)) < _FEW_CLUSTERS:
        yield "Few clusters", f"With {fewest} clusters the rebuilt samples differ little, so every coverage is rough."
    if audit.design["is_crowded"]:
        yield "Many controls", "With so many for the rows, the audit finds faint confounding only where it is strong."
    real = {label: " ".join(audit.fitted(label, "real").warnings).split() for label in audit.plan.specs}
    for code, caution in _OF_REAL_FITS.items():
        if warned := [label for label, codes in real.items() if code in codes]:
            yield code.replace("_", " ").capitalize(), caution.format(methods=_joined(warned))
    for label in audit.plan.specs:
        yield from ((label, caution) for caution in _method_cautions(audit, label))


def _method_cautions(audit: Audit, label: str) -> Iterator[str]:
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


def _how(audit: Audit) -> Iterator[tuple[str, str]]:
    design = audit.design
    truth = audit.truth[audit.target]
    yield "Truth", f"The coefficient of {audit.target} is {truth:.4g}, which was estimated from the real data."
    unit = f"cluster of {' and of '.join(design['clusters'])}" if design["clusters"] else "row"
    yield "Errors", f"They are the real residuals, scaled up for what was fitted, with a random sign for each {unit}."
    if (share := design["real_strength"].get(audit.target)) is not None:
        yield "Instruments", f"They keep {_share(share)} of their least-squares strength. The rest was fitted noise."
    if design["controls"] == "layers":
        yield (
            "Controls",
            "Clear effects are kept, and so is the total size of the faint ones and any confounding in them.",
        )
    elif design["controls"]:
        yield "Controls", "Each has its least-squares effect."


def _writer(length: float) -> Callable[[float], str]:
    """An interval is about four standard errors long."""
    write = numbers.formatter(length / 4)
    return lambda value: write(value) if math.isfinite(value) else ""


def _share(value: float) -> str:
    return numbers.percent(round(value, 3))


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def plot(audit: Audit) -> Plot:
    labels = list(audit.table.index)
    figure = Plot(figsize=(8, 1.4 + 0.85 * len(labels)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    _coverage(left, audit)
    _intervals(right, audit)
    left.set_yticks(range(len(labels)), [tick_label(label) for label in labels])
    left.set_ylim(len(labels) - 0.5, -0.5)
    right.tick_params(left=False)
    left.spines[["top", "right"]].set_visible(False)
    right.spines[["top", "right", "left"]].set_visible(False)
    keys = [
        Line2D([], [], color="black", linestyle="--", linewidth=0.8, label=f"{percent(audit.plan.level)} level"),
        Line2D([], [], color="black", linewidth=0.8, label="Truth"),
        Line2D([], [], color=LIGHT, label="Interval that covers it"),
        Line2D([], [], color=ACCENT, label="Interval that misses it"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _coverage(ax: Axes, audit: Audit) -> None:
    ax.axvspan(audit.bar, 1, color=LIGHT, alpha=0.3, linewidth=0)
    ax.axvline(audit.plan.level, color="black", linestyle="--", linewidth=0.8)
    lowest = min((audit.table.coverage - 2 * audit.table.coverage_error).min(), audit.bar - 0.1)
    ax.set_xlim(max(lowest, 0) - 0.03, 1.01)
    for line, (_, row) in enumerate(audit.table.iterrows()):
        if row.verdict == REFUSED:
            ax.text(0.04, line, "refuses the data", transform=ax.get_yaxis_transform(), va="center", color="grey")
            continue
        color = {HOLDS: DARK, FAILS: ACCENT}.get(row.verdict, "grey")
        margins = np.minimum(2 * row.coverage_error, [[row.coverage], [1 - row.coverage]])
        ax.errorbar(row.coverage, line, xerr=margins, fmt="o", color=color, capsize=3, markersize=5)
        label = f"{row.coverage:.3f} {row.verdict}"
        ax.text(0.04, line - 0.22, label, transform=ax.get_yaxis_transform(), va="center", color=color, fontsize=9)
    ax.set_title(f"Coverage in {audit.plan.reps:,} rebuilt samples", fontsize=10)
    ax.set_xlabel("Share, ± 2 Monte Carlo errors")


def _intervals(ax: Axes, audit: Audit) -> None:
    truth = audit.truth[audit.target]
    ends = [truth]
    for line, label in enumerate(audit.table.index):
        fits = audit.fitted(label, REBUILT).dropna(subset=["lower", "upper"])
        if fits.empty:
            continue
        shown = _evenly_spaced(fits)
        heights = line + _BAND * ((np.arange(len(shown)) + 0.5) / len(shown) - 0.5)
        colors = np.where((shown.lower < truth) & (truth < shown.upper), LIGHT, ACCENT)
        ax.hlines(heights, shown.lower, shown.upper, colors=list(colors), linewidth=1)
        # Weak instruments give a few vast intervals, which would flatten the rest.
        reach = 2 * (fits.upper - fits.lower).median()
        ends += [
            max(shown.lower.min(), fits.lower.median() - reach),
            min(shown.upper.max(), fits.upper.median() + reach),
        ]
    ax.axvline(truth, color="black", linewidth=0.8)
    if margin := 0.03 * np.ptp(ends):
        ax.set_xlim(min(ends) - margin, max(ends) + margin)
    ax.set_title("Their intervals, in order of the estimate", fontsize=10)
    ax.set_xlabel(f"Effect of {tick_label(audit.target)} on {tick_label(audit.outcome)}")
    ax.locator_params(axis="x", nbins=6)


def _evenly_spaced(fits: pd.DataFrame) -> pd.DataFrame:
    count = min(len(fits), _MOST_INTERVALS)
    return fits.sort_values("estimate").iloc[((np.arange(count) + 0.5) * len(fits) / count).astype(int)]

"""An audit in words and tables, for the terminal, a notebook and the report."""

import math
from collections.abc import Callable, Iterator, Sequence

from scipy.special import bdtrc

from hdiv.report import numbers
from hdiv.report.blocks import Facts, Table, notebook_html, wrap
from hdiv.report.escape import for_html, for_markdown
from hdiv.report.page import image, page
from hdiv.report.plots import Plot
from hdiv.simulate.auditing.audit import BORDERLINE, CHANCE, FAILS, HOLDS, REFUSED, Audit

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

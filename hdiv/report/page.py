"""Reports as HTML pages. Each is self-contained: it runs no script and loads no other file."""

import math
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

from hdiv.inference.estimates import Estimates
from hdiv.report import facts
from hdiv.report.blocks import STYLE, Facts, Table
from hdiv.report.comparison import SideBySide
from hdiv.report.escape import for_html
from hdiv.report.figure import Plot
from hdiv.report.numbers import percent
from hdiv.report.plots import plot
from hdiv.report.style import TableStyle
from hdiv.report.summary import summarise

_PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; }
body { max-width: 54em; margin: 2em auto; padding: 0 1em; }
body.wide { max-width: 76em; } .wide dl, .wide p { max-width: 54rem; }
a { color: #1f4e79; }
h1 { font-size: 1.5em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin: 1.8em 0 .4em; border-bottom: 1px solid #ddd; }
img { display: block; max-width: 100%; margin: 1em 0; } summary { cursor: pointer; margin: .4em 0; }
.wide table { font-size: .93em; }
/* A table too wide for the screen scrolls past its row labels, and a shadow marks the edge that hides more. */
.scroll tr > :first-child { position: sticky; left: 0; background: white; overflow-wrap: break-word; }
.wide tr > :first-child { max-width: 14em; }
.scroll { background: linear-gradient(white, white) right / 1.5em 100% no-repeat local,
  linear-gradient(to left, #0004, #0000) right / 1.2em 100% no-repeat; }
@media (max-width: 40em) {
  body { margin: 1em auto; padding: 0 .6em; }
  body.hdiv table { font-size: .8em; } body.hdiv th, body.hdiv td { padding: .15em .3em; }
  body.hdiv tr > :first-child { max-width: 9em; }
  body.hdiv dl { grid-template-columns: fit-content(42%) 1fr; }
  body .alert dl { display: block; } body .alert dd { margin: 0 0 .4em .8em; }
}
"""
_CHARACTERS_ACROSS = 128
"""How many characters fit beside the row labels on a laptop's screen, counting `_PADDING` for each column."""
_PADDING = 3


def page(title: str, parts: Iterable[str], wide: bool = False) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{for_html(title)}</title><style>{_PAGE_STYLE}{STYLE}</style></head>\n"
        f'<body class="{"hdiv wide" if wide else "hdiv"}"><h1>{for_html(title)}</h1>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def image(figure: Plot, description: str) -> str:
    data = b64encode(figure.png).decode()
    width = round(figure.get_figwidth() * 100)
    return f'<img alt="{for_html(description)}" width="{width}" src="data:image/png;base64,{data}">'


def report(
    result: Estimates,
    others: Mapping[str, Estimates | str],
    level: float,
    tests: Sequence[Table | Facts] = (),
    figures: Sequence[str] = (),
    more: Sequence[str] = (),
) -> str:
    """It starts with the answer and the warnings.

    `others` holds the fits to compare with, or for each the reason why there is none. `tests` and `figures` are the
    answers to questions, and the last two are HTML.
    """
    summary = summarise(result, level)
    parts = [block.html() for block in (*summary.answer, *summary.warnings)]
    parts += [] if summary.warnings else ['<p class="note">There are no warnings.</p>']
    parts += ["<h2>The model</h2>", *(block.html() for block in (summary.model, *summary.details))]
    parts += ["<h2>Checks</h2>"] * bool(tests) + [block.html() for block in tests] + list(figures)
    fitted = {name: other for name, other in others.items() if isinstance(other, Estimates)}
    parts += [
        "<h2>Comparison with OLS and 2SLS</h2>",
        SideBySide({result.method: result} | fitted, level, TableStyle()).table().html(),
    ]
    parts += [f'<p class="note">No {name}: {for_html(why)}</p>' for name, why in others.items() if isinstance(why, str)]
    parts += ["<h2>Plots</h2>", image(plot(result, "coefficients", level), "Coefficients with intervals")]
    if result.is_random:
        parts.append(image(plot(result, "splits", level), "Estimates over splits"))
    if result.diagnostics.cv_curves:
        parts.append(image(plot(result, "cv"), "Cross-validation curves"))
    if result.selects:
        parts += ["<h2>Selection</h2>", *_selection(result)]
    parts += [*more, "<h2>Provenance</h2>", _provenance(result).html()]
    return page(f"{result.outcome}: {facts.title(result)}", parts)


def comparison_page(
    title: str, comparison: SideBySide, links: Mapping[str, str] | None = None, more: Sequence[str] = ()
) -> str:
    """A study's page. `links` holds the relative path of each specification's report, and `more` further HTML."""
    addresses = [quote(links[name]) for name in comparison.results] if links else []
    parts = [table.html(addresses[columns]) for columns, table in _narrow_tables(comparison.table())]
    if links:
        parts.append("<p>Each column's heading leads to the full report on that specification.</p>")
    parts += [block.html() for block in comparison.notes()]
    return page(title, [*parts, *more], wide=True)


def _narrow_tables(table: Table) -> Iterable[tuple[slice, Table]]:
    """The table in parts of about equal width that each fit the page, without the rows that a part leaves empty."""
    _, *by_result = zip(*table.every_row(), strict=True)
    # A cell can wrap at its spaces, so a column needs the room of its longest word.
    needs = [max(map(len, " ".join(column).split()), default=0) + _PADDING for column in by_result]
    count = len(needs)
    for parts in range(1, count + 1):
        width = math.ceil(count / parts)
        if all(sum(needs[start : start + width]) <= _CHARACTERS_ACROSS for start in range(0, count, width)):
            break
    for start in range(0, count, width):
        columns = slice(start, start + width)
        yield columns, table.on(columns)


def _selection(result: Estimates) -> Iterable[str]:
    found = result.diagnostics
    for label, shares in (("Controls", found.selected_controls), ("Instruments", found.selected_instruments)):
        used = shares[shares > 0].sort_values(ascending=False, kind="stable")
        if len(used):
            table = Table([label, "Splits that use it"], [[n, percent(round(s, 3))] for n, s in used.items()])
            yield f"<details><summary>{label}: {len(used):,} of {len(shares):,}</summary>{table.html()}</details>"


def _provenance(result: Estimates) -> Facts:
    found = result.traced
    tuning = {f"tuning.{name}": value for name, value in found["settings"]["tuning"].items() if value is not False}
    settings = {name: value for name, value in (found["settings"] | tuning).items() if name != "tuning"}
    return Facts(
        "",
        [
            ("Created", found["created"]),
            ("Data hash", found["data_hash"]),
            (
                "Settings",
                "; ".join(f"{name} = {value}" for name, value in settings.items() if value not in (None, [], {})),
            ),
            ("Versions", ", ".join(f"{name} {version}" for name, version in found["versions"].items())),
        ],
    )

"""One self-contained HTML page: no script, and no link to any other file."""

import warnings
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence

from hdiv.report import facts
from hdiv.report.blocks import STYLE, Facts, Table
from hdiv.report.comparison import Comparison, compare
from hdiv.report.escape import for_html
from hdiv.report.numbers import percent
from hdiv.report.plots import Plot, plot
from hdiv.result import Result

_PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; }
body { max-width: 54em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin: 1.8em 0 .4em; border-bottom: 1px solid #ddd; }
img { display: block; max-width: 100%; margin: 1em 0; } summary { cursor: pointer; margin: .4em 0; }
"""


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{for_html(title)}</title><style>{_PAGE_STYLE}{STYLE}</style></head>\n"
        f'<body class="hdiv"><h1>{for_html(title)}</h1>\n' + "\n".join(parts) + "\n</body></html>\n"
    )


def image(figure: Plot, description: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        data = b64encode(figure._repr_png_()).decode()
    width = round(figure.get_figwidth() * 100)
    return f'<img alt="{for_html(description)}" width="{width}" src="data:image/png;base64,{data}">'


def report(
    result: Result, others: Mapping[str, Result | str], level: float, tests: Sequence[Table | Facts] = ()
) -> str:
    """`others` holds the fits to compare with, or for each the reason why there is none."""
    parts = [block.html() for block in (*result.summary(level).blocks, *tests)]
    fitted = {name: other for name, other in others.items() if isinstance(other, Result)}
    parts += [
        "<h2>Comparison with OLS and 2SLS</h2>",
        compare({result.method: result} | fitted, level=level).table().html(),
    ]
    parts += [f'<p class="note">No {name}: {for_html(why)}</p>' for name, why in others.items() if isinstance(why, str)]
    parts += ["<h2>Plots</h2>", image(plot(result, "coefficients", level), "Coefficients with intervals")]
    if result.splits > 1:
        parts.append(image(plot(result, "splits", level), "Estimates over splits"))
    if result.diagnostics.cv_curves:
        parts.append(image(plot(result, "cv"), "Cross-validation curves"))
    if facts.selects(result):
        parts += ["<h2>Selection</h2>", *_selection(result)]
    parts += ["<h2>Provenance</h2>", _provenance(result).html()]
    return page(f"{result.outcome}: {facts.title(result)}", parts)


def comparison_page(title: str, comparison: Comparison) -> str:
    parts = [comparison.table().html(), *(block.html() for block in comparison.notes())]
    return page(title, [*parts, '<p class="note">Each specification has its own report, in its own folder.</p>'])


def _selection(result: Result) -> Iterable[str]:
    found = result.diagnostics
    for label, shares in (("Controls", found.selected_controls), ("Instruments", found.selected_instruments)):
        used = shares[shares > 0].sort_values(ascending=False, kind="stable")
        if len(used):
            table = Table([label, "Splits that use it"], [[n, percent(round(s, 3))] for n, s in used.items()])
            yield f"<details><summary>{label}: {len(used):,} of {len(shares):,}</summary>{table.html()}</details>"


def _provenance(result: Result) -> Facts:
    found = result.provenance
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

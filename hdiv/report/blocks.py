"""The two things that every report is made of, tables and lists of facts, and how each is written out."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rich.cells import cell_len

from hdiv.report.escape import for_html, for_latex, for_markdown, for_terminal, stand_ins
from hdiv.report.numbers import Number

WIDTH = 100
_LONGEST_ALIGNED_LABEL = 26
_LONG_TABLE = 45
"""The number of rows beyond which a table scrolls within the page."""
_LONG_LIST = 20
"""The number of facts beyond which they are folded away."""

# Cells wrap only where the table would not fit otherwise.
STYLE = """
.hdiv table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0; width: auto; }
.hdiv th, .hdiv td { padding: .15em .6em; text-align: right; vertical-align: top; }
.hdiv thead th { vertical-align: bottom; }
.hdiv td span { white-space: nowrap; }
.hdiv tr > :first-child { text-align: left; white-space: pre-wrap; }
.hdiv tbody th { font-weight: normal; }
.hdiv tbody th[colspan] { font-style: italic; max-width: none; }
.hdiv thead, .hdiv tbody { border-top: 1px solid #888; border-bottom: 1px solid #888; }
.hdiv .scroll { overflow: auto; margin: .8em 0; }
.hdiv .long { max-height: 36em; }
.hdiv dl { display: grid; grid-template-columns: fit-content(35%) 1fr; gap: .15em 1.2em; margin: .5em 0; }
.hdiv dt, .hdiv dd { float: none; width: auto; min-width: 0; margin: 0; padding: 0; overflow-wrap: anywhere; }
.hdiv dt { font-weight: normal; opacity: .75; }
.hdiv h4 { margin: 1em 0 .2em; }
.hdiv .note { font-size: .9em; opacity: .75; margin: .2em 0; }
.hdiv .alert { border-left: 4px solid #d98e04; padding-left: .8em; }
"""

Row = Sequence[str]


class Panel(NamedTuple):
    """Rows between two rules."""

    title: str
    rows: Sequence[Row]


@dataclass(frozen=True)
class Table:
    """Each cell is a `Number` or plain text. The first column names the row, and a rule goes above `footer`."""

    header: Row
    rows: Sequence[Row]
    footer: Sequence[Row] = ()
    note: str = ""
    panels: Sequence[Panel] = ()
    """They stand between `rows` and `footer`."""

    def text(self) -> str:
        parts = [Panel("", [self.header]), *self._bodies()]
        parts = [Panel(title, [[for_terminal(cell) for cell in row] for row in rows]) for title, rows in parts]
        columns = zip(*(row for part in parts for row in part.rows), strict=True)
        widths = [max(map(cell_len, column)) for column in columns]

        def line(row: Row) -> str:
            gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
            return "  ".join([row[0] + gaps[0], *rest]).rstrip()

        rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
        lines = [text for title, rows in parts for text in (*wrap(title), *map(line, rows), rule)]
        return "\n".join(lines + wrap(self.note))

    def html(self, links: Sequence[str] = ()) -> str:
        """`links` holds an address for each column after the first."""
        titles = [for_html(cell) for cell in self.header]
        titles[1 : 1 + len(links)] = [
            f'<a href="{for_html(to)}">{text}</a>' for to, text in zip(links, titles[1:], strict=False)
        ]
        header = "".join(f'<th scope="col">{title}</th>' for title in titles)
        bodies = ""
        for title, rows in self._bodies():
            heading = f'<tr><th scope="rowgroup" colspan="{len(titles)}">{for_html(title)}</th></tr>'
            bodies += "<tbody>\n" + "\n".join([heading] * bool(title) + list(map(_html_row, rows))) + "\n</tbody>"
        classes = "scroll long" if len(self.rows) > _LONG_TABLE else "scroll"
        note = f'<p class="note">{for_html(self.note)}</p>' if self.note else ""
        return f'<div class="{classes}"><table><thead><tr>{header}</tr></thead>{bodies}</table></div>{note}'

    def markdown(self) -> str:
        def line(row: Row) -> str:
            return "| " + " | ".join(_escaped(row, for_markdown, _markdown_number)) + " |"

        others = len(self.header) - 1
        lines = [line(self.header), "|:--" + "|--:" * others + "|"]
        for title, rows in self._bodies():
            lines += [f"| **{for_markdown(title)}** |" + "  |" * others] * bool(title)
            # Markdown has no rules, so a blank row keeps the footer out of the last panel.
            lines += [line([""] * len(self.header))] * bool(self.panels and not title)
            lines += map(line, rows)
        return "\n".join(lines + (["", for_markdown(self.note)] if self.note else [])) + "\n"

    def latex(self) -> str:
        """A tabular, for the booktabs package."""

        def across(text: str) -> str:
            return rf"\multicolumn{{{len(self.header)}}}{{l}}{{{text}}} \\"

        parts = [" & ".join(map(for_latex, self.header)) + r" \\"]
        for title, rows in self._bodies():
            heading = [across(rf"\textit{{{for_latex(title)}}}")] * bool(title)
            parts.append(
                "\n".join(heading + [" & ".join(_escaped(row, for_latex, _latex_number)) + r" \\" for row in rows])
            )
        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}", r"\toprule"]
        lines += ["\n\\midrule\n".join(parts), r"\bottomrule"]
        lines += [
            across(rf"\footnotesize {for_latex(line)}")
            for sentence in re.split(r"(?<=\.) ", self.note)
            for line in textwrap.wrap(sentence, 70)
        ]
        tabular = "\n".join([*lines, r"\end{tabular}", ""])
        return stand_ins(tabular) + tabular

    def every_row(self) -> list[Row]:
        return [self.header, *(row for part in self._bodies() for row in part.rows)]

    def on(self, columns: slice) -> "Table":
        """Some of the columns after the first, without the rows that they leave empty."""

        def cut(rows: Sequence[Row]) -> list[Row]:
            return [[row[0], *row[1:][columns]] for row in rows if any(row[1:][columns])]

        panels = [Panel(title, cut(rows)) for title, rows in self.panels]
        return Table([self.header[0], *self.header[1:][columns]], cut(self.rows), cut(self.footer), self.note, panels)

    def _bodies(self) -> list[Panel]:
        return [part for part in (Panel("", self.rows), *self.panels, Panel("", self.footer)) if part.rows]


@dataclass(frozen=True)
class Facts:
    """Labels, each with a sentence or a figure."""

    title: str
    items: Sequence[tuple[str, str]]
    alert: bool = False

    def text(self) -> str:
        margin = "  " if self.title else ""
        items = [(for_terminal(label), value) for label, value in self.items]
        width = max((n for label, _ in items if (n := cell_len(label)) <= _LONGEST_ALIGNED_LABEL), default=0)
        indent = margin + " " * (width + 2)
        lines = [for_terminal(self.title)] if self.title else []
        for label, value in items:
            first, *rest = wrap(value, WIDTH - len(indent)) or [""]
            if cell_len(label) > width:
                lines += [margin + label, indent + first]
            else:
                lines.append(margin + label + " " * (width - cell_len(label) + 2) + first)
            lines += [indent + line for line in rest]
        return "\n".join(lines)

    def html(self) -> str:
        title = f"<h4>{for_html(self.title)}</h4>" if self.title else ""
        items = "\n".join(f"<dt>{for_html(label)}</dt><dd>{for_html(value)}</dd>" for label, value in self.items)
        if len(self.items) > _LONG_LIST and not self.alert:
            return (
                f"<details><summary>{for_html(self.title)}: {len(self.items):,}</summary><dl>\n{items}\n</dl></details>"
            )
        return f"""<div{' class="alert"' if self.alert else ""}>{title}<dl>\n{items}\n</dl></div>"""


def wrap(text: str, width: int = WIDTH) -> list[str]:
    return textwrap.wrap(for_terminal(text), width, break_long_words=False, break_on_hyphens=False)


def notebook_html(content: str) -> str:
    """Styled, and marked so that MathJax leaves dollar signs in names alone."""
    return f'<style>{STYLE}</style><div class="hdiv tex2jax_ignore mathjax_ignore">{content}</div>'


def _html_row(row: Row) -> str:
    cells = "".join(f"<td>{_unbroken(cell)}</td>" for cell in row[1:])
    return f'<tr><th scope="row">{for_html(row[0])}</th>{cells}</tr>'


def _unbroken(cell: str) -> str:
    """A browser would otherwise break a number after the minus sign of its exponent."""
    return re.sub(r"\S*\de-\d\S*", r"<span>\g<0></span>", for_html(cell))


def _escaped(row: Row, text: Callable[[str], str], number: Callable[[str, str], str]) -> list[str]:
    return [number(cell.rstrip("*"), "*" * cell.count("*")) if isinstance(cell, Number) else text(cell) for cell in row]


def _markdown_number(figures: str, stars: str) -> str:
    return figures.replace("<", "&lt;") + for_markdown(stars)


def _latex_number(figures: str, stars: str) -> str:
    figures = re.sub(r"e([-+]\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", figures)
    figures = re.sub(r",(?=\d)", "{,}", figures)
    figures = figures.replace("inf", r"\infty").replace(" and ", r" \cup ")
    return f"${figures}{{}}^{{{stars}}}$" if stars else f"${figures}$"

"""Column names come from users' files. These keep them text in each output format."""

import html
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# An underscore inside a word is not emphasis, and is left readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
# A spreadsheet that splits on semicolons or tabs ignores the quotes round our cells, so its cells can start within one.
_BEFORE_A_FORMULA = re.compile(r'(?<![^;\t\r\n])(?=[\s"]*[-=+@])|^(?=[\t\r\n])')


def for_terminal(text: str) -> str:
    """Line breaks and terminal escape codes are spelled out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def for_html(text: str) -> str:
    return html.escape(for_terminal(text))


def for_markdown(text: str) -> str:
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", for_terminal(text)), quote=False)


def for_matplotlib(text: str) -> str:
    """A pair of dollar signs would start a formula."""
    return for_terminal(text).replace("$", r"\$")


def spreadsheet_csv(table: "pd.DataFrame", float_format: str | None = None) -> str:
    """The columns as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    texts = table.select_dtypes(exclude="number").map(_for_spreadsheet)
    return table.assign(**texts).to_csv(index=False, float_format=float_format, lineterminator="\n")


def _for_spreadsheet(cell: object) -> object:
    return _BEFORE_A_FORMULA.sub("'", cell) if isinstance(cell, str) else cell

"""Column names come from users' files. These keep them text in each output format."""

import html
import re
import unicodedata
from typing import TYPE_CHECKING

from hdiv.report.numbers import Number

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# An underscore inside a word is not emphasis, and is left readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
# A spreadsheet that splits on semicolons or tabs ignores the quotes round our cells, so its cells can start within one.
_BEFORE_A_FORMULA = re.compile(r'(?<![^;\t\r\n])(?=[\s"]*[-=+@])|^(?=[\t\r\n])')
_SPECIAL = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    # After a row's \\, LaTeX would read a bracket or a star as its option.
    | {char: "{" + char + "}" for char in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_ONLY_IN_T1 = "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįǪǫŲų˛"
"""LaTeX's default font encoding lacks these."""
# Half of pylatexenc's commands need some package. These are Latin, Greek, and the symbols whose commands need none.
_HAS_A_COMMAND = re.compile(
    f"[{_ONLY_IN_T1}\xa0-ňŊ-žΆ-ΏΑ-ώϑϕϖϱϵ\u2000-\u200a‐‒-‖‘’“”†-•…‰′″⁄⁰-ₜ€℃℉ℓ№™←-↙⇐-⇕"
    "∀∂∃∆-∊∏∑−∓∕∗-√∝∞∠∣∥∧-∫∼≃≅≈≠≡≤≥≪≫⊂⊃⊆⊇⊕⊗⊥⋅⋯△○⟨⟩]"
)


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
    return _BEFORE_A_FORMULA.sub("'", cell) if isinstance(cell, str) and not isinstance(cell, Number) else cell


def for_latex(text: str) -> str:
    """A character without a command stays as it is, and needs one of the `stand_ins`."""
    # An accent can be stored as one character or as two.
    text = unicodedata.normalize("NFC", for_terminal(text)).translate(_SPECIAL)
    return _HAS_A_COMMAND.sub(lambda match: _command(match[0]), re.sub("-(?=-)", "-{}", text))


def stand_ins(latex: str) -> str:
    """Lines that give pdflatex something to print for each character beyond ASCII, where it would otherwise stop.

    They change nothing in a document that can set the character, with a package for its script or another engine.
    """
    lines = [
        rf"\expandafter\providecommand\csname u8:\detokenize{{{char}}}\endcsname{{{_stand_in(char)}}}%"
        for char in sorted(set(latex))
        if not char.isascii()
    ]
    # The CJK package sets only those characters that have no definition.
    return "\n".join([r"\ifdefined\CJKfamily\else", *lines, r"\fi", ""]) if lines else ""


def _command(char: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    command = unicode_to_latex(char, unknown_char_warning=False)
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}" if char in _ONLY_IN_T1 else command


def _stand_in(char: str) -> str:
    """A Latin letter without its accents, or else the code point."""
    letters = re.sub("[^A-Za-z]", "", unicodedata.normalize("NFKD", char)) if char.isalpha() else ""
    return letters or f"[U+{ord(char):04X}]"

"""Plain text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

from hdiv.report.escape import for_terminal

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

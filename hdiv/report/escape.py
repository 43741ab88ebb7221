"""Column names come from users' files. These keep them text in each output format."""

import html
import re

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# An underscore inside a word is not emphasis, and is left readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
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


def for_terminal(text: str) -> str:
    """Line breaks and terminal escape codes are spelled out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def for_html(text: str) -> str:
    return html.escape(for_terminal(text))


def for_markdown(text: str) -> str:
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", for_terminal(text)), quote=False)


def for_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", for_terminal(text).translate(_LATEX))


def for_matplotlib(text: str) -> str:
    """A pair of dollar signs would start a formula."""
    return for_terminal(text).replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """An apostrophe goes before what a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return "'" + text if is_formula else text

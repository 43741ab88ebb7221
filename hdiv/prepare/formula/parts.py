"""Divides a formula's text into the outcome, the endogenous regressors, the controls and the instruments."""

import re

from hdiv.prepare.formula.expansion import Unusable
from hdiv.prepare.formula.syntax import STRING

_MAX_PARENTHESES = 100
_OUTSIDE = re.compile(rf"{STRING}|[(){{}}]")
_BLOCK = re.compile(r"\[([^\[\]~]*)~([^\[\]~]*)\]")


def divide(text: str) -> dict[str, str]:
    """The text of each role."""
    outline = _outline(text)
    tilde = outline.find("~")
    right = text[tilde + 1 :]
    outline = outline[tilde + 1 :]
    parts = {"outcome": text[:tilde], "endogenous": "", "controls": right, "instruments": ""}
    if "|" in outline:
        raise Unusable("it has a |. Pass fixed effects as absorb=, and instruments in square brackets")
    if block := _BLOCK.search(outline):
        before = right[: block.start()].strip()
        after = right[block.end() :].strip()
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise Unusable("the part in square brackets must be added with +")
        parts["endogenous"] = right[slice(*block.span(1))]
        parts["instruments"] = right[slice(*block.span(2))]
        parts["controls"] = f"{before.removesuffix('+')} {after}"
    if tilde < 0 or not parts["outcome"].strip() or outline.count("~") > bool(block):
        raise Unusable("it needs an outcome, one ~, and at most one [endogenous ~ instruments]")
    return parts


def _outline(text: str) -> str:
    """The text with all that is in quotes, parentheses or braces blanked out."""
    pieces = []
    depth = position = 0
    for match in _OUTSIDE.finditer(text):
        between = text[position : match.start()]
        pieces += [between if depth == 0 else " " * len(between), " " * len(match[0])]
        depth += (match[0] in ("(", "{")) - (match[0] in (")", "}"))
        position = match.end()
        if depth > _MAX_PARENTHESES:
            raise Unusable(f"it nests more than {_MAX_PARENTHESES} parentheses")
    if depth:
        raise Unusable("its parentheses do not match")
    return "".join(pieces) + text[position:]

"""Questions about several coefficients: lincom, nlcom, Wald tests and simultaneous intervals."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from hdiv.checks.question import LEVEL, Answer, Grid, Listing, Question
from hdiv.inference.estimates import Estimates
from hdiv.inference.expressions import Expression, parse
from hdiv.inference.hypotheses import lincom, nlcom, wald_test
from hdiv.inference.simultaneous import adjusted_p_values, joint_intervals


def _about_texts(
    key: str, test: Callable[[Estimates, str, float], Any], read: Callable[[str, Collection[str]], Any]
) -> Question:
    """A question whose flag gives texts. Each is `read` before the fit, and gets its `test` after it."""

    def answer(result: Estimates, texts: Sequence[str], level: float) -> Answer:
        found = [test(result, text, level) for text in texts]
        return Answer({key: found}, [Listing("Tests", [(key, str(each).replace("\n", " ")) for each in found])])

    def check(texts: Sequence[str], regressors: Collection[str]) -> None:
        for text in texts:
            read(text, regressors)

    return Question(answer=answer, check=check)


def _simultaneous(result: Estimates, asked: bool, level: float) -> Answer:
    table = joint_intervals(result, level).assign(p_value=adjusted_p_values(result))
    headings = {"lower": "Lower", "upper": "Upper", "p_value": "Romano-Wolf p"}
    return Answer({"simultaneous": table}, [Grid(f"Simultaneous {LEVEL}", table.dropna(), headings=headings)])


LINCOM = _about_texts("lincom", lincom, parse)
NLCOM = _about_texts("nlcom", nlcom, Expression)
WALD = _about_texts("wald", lambda result, text, level: wald_test(result, text), parse)
SIMULTANEOUS = Question(answer=_simultaneous)

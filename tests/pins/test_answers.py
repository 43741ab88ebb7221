"""What users are told, for every method and kind of error. A change of structure must leave all of it as it is.

Where numbers are meant to move, say so in CHANGELOG.md, and record them by running this file with `python`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdiv

PINS = Path(__file__).with_name("answers.json")
METHODS = ("refit", "paper", "ujive", "liml", "fuller", "2sls", "ols")
ERRORS = {
    "classical": {"cov": "classical"},
    "robust": {},
    "clusters": {"cluster": "g"},
    "two_ways": {"cluster": ["g", "h"]},
}
MODELS = {
    "few": ((200, 4, 3), {"targets": ["d", "x_0"]}),
    "two_regressors": ((240, 5, 4), {"endogenous": ["d", "x_4"], "absorb": ["h", "k"], "weights": "w"}),
    "many_instruments": ((200, 30, 25), {"targets": ["d", "x_0"]}),
    "many_for_two": ((240, 5, 30), {"endogenous": ["d", "x_4"]}),
    "judges": ((400, 3, 0), {"instruments": "judge", "absorb": "k"}),
    "many_controls": ((100, 80, 2), {"targets": ["d", "x_1"]}),
    "many_of_both": ((120, 70, 14), {}),
}
TUNINGS = {
    "refit/many_controls": {"controls": "select"},
    "refit/many_of_both": {"controls": "select"},
    "ujive/judges": {"as_published": True},
}


def draw(n, controls, instruments):
    # The legacy generator is the one whose stream NumPy promises to keep.
    rng = np.random.RandomState(n + controls)
    W, E, judge = rng.randn(n, controls), rng.randn(n, instruments), rng.randint(20, size=n)
    g, h, k = (rng.randint(count, size=n) for count in (50, 25, 6))
    u = rng.randn(n) * (0.5 + np.abs(W[:, 0]) / 2) + 0.4 * rng.randn(50)[g]
    d = E[:, :2].sum(1) + 0.5 * W[:, 0] + 0.15 * judge * (instruments == 0) + 0.6 * u + rng.randn(n)
    W[:, -1] += E[:, 2:4].sum(1)
    table = {"y": 3 * (d + W[:, 0] - W[:, 1] + u), "d": d, "g": g, "h": h, "k": k, "w": 1 + rng.rand(n)}
    table |= {f"x_{j}": column for j, column in enumerate(W.T)} | {f"z_{j}": column for j, column in enumerate(E.T)}
    return pd.DataFrame(table).assign(judge=pd.Categorical(judge))


def roles(model, errors):
    shape, settings = MODELS[model]
    return draw(*shape), {
        "outcome": "y",
        "endogenous": "d",
        "controls": "x_*",
        "instruments": "z_*",
    } | settings | ERRORS[errors]


def fitted(case):
    method, model, errors, *tuned = case.split("/")
    data, settings = roles(model, errors)
    return hdiv.fit(data, **settings, method=method, splits=2, tuning=TUNINGS[f"{method}/{model}"] if tuned else None)


def answers(result):
    found, count = result.diagnostics, len(result.params)
    questions = {
        "tidy": result.tidy,
        "cov": lambda: result.cov,
        "dof": lambda: result.dof,
        "first_stage_f": lambda: found.first_stage_f,
        "conventional_f": lambda: found.conventional_f,
        "omega": lambda: found.omega,
        "overidentification": lambda: found.overidentification and found.overidentification.p_value,
        "balanced": lambda: found.balanced,
        "selected": lambda: found.selected,
        "lincom": lambda: result.lincom([1] * count).upper,
        "nlcom": lambda: result.nlcom(" * ".join(result.params.index)).upper,
        "wald": lambda: [(test := result.wald_test(np.eye(count), 1)).f_statistic, test.dof],
        "simultaneous": lambda: result.conf_int(simultaneous=True),
        "first_stage": lambda: result.first_stage().iloc[:3, [0, 1, 3]],
        "set": lambda: result.weak_iv_set(target="d"),
        "ar": lambda: result.weak_iv_set(target="d", test="ar"),
        "clr": lambda: result.weak_iv_set(target="d", test="clr"),
    }
    return {name: numbers(ask) for name, ask in questions.items()} | {"warnings": [w.code for w in result.warnings]}


def numbers(ask):
    try:
        answer = ask()
    except hdiv.InputError:
        return "refused"
    return None if answer is None else [float(f"{value:.10g}") for value in np.ravel(np.asarray(answer, float))]


def other_answers(errors):
    """Those of a curve and of an audit."""
    data, settings = roles("few", errors)
    del settings["targets"]
    curve = hdiv.fit_series(data, **settings, method="2sls")
    audit = hdiv.audit(data, **settings | {"instruments": "judge"}, methods=["refit"], reps=3, placebos=1)
    return {
        "curve": numbers(lambda: curve.curve([-1, 1], centered=False)),
        "audit": numbers(lambda: audit.replications[["estimate", "lower", "upper"]]),
    }


def measure(case):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return other_answers(case) if case in ERRORS else answers(fitted(case))


def cases():
    selecting = ("many_controls", "many_of_both")
    fits = [
        f"{method}/{model}" for method in METHODS for model in MODELS if model not in selecting or method in METHODS[:2]
    ]
    by_errors = [f"{fit}/{errors}" for fit in fits for errors in ERRORS]
    return [*by_errors, *(f"{fit}/{errors}/tuned" for fit in TUNINGS for errors in ERRORS), *ERRORS]


@pytest.fixture(scope="module")
def pins():
    return json.loads(PINS.read_text())


@pytest.mark.parametrize("case", cases())
def test_answers_are_as_they_were(case, pins):
    for name, found in measure(case).items():
        pinned = pins[case][name]
        assert found == pinned or found == pytest.approx(pinned, rel=1e-6, abs=1e-10, nan_ok=True), name


if __name__ == "__main__":
    pins = json.loads(PINS.read_text()) if PINS.exists() else {}
    pins |= {case: measure(case) for case in sys.argv[1:] or cases()}
    PINS.write_text("{\n" + ",\n".join(f'"{case}": {json.dumps(pin)}' for case, pin in pins.items()) + "\n}\n")

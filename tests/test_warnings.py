"""Each warning that docs/reference.md lists is given in a case that calls for it, and the source gives no other."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.study.recording import change_notices

ROOT = Path(__file__).parents[1]
ROWS = np.arange(200)
MODEL = "y ~ x_0 + [d ~ z_0 + z_1]"


def fit(data, formula=MODEL, **settings):
    return hdiv.fit(data, formula, **{"method": "2sls"} | settings)


def from_text(frame, **options):
    frame.to_csv("data.csv", index=False, **options)
    return "data.csv"


def with_a_note(frame):
    lines = frame.to_csv(index=False).splitlines()
    Path("data.csv").write_text("\n".join([*lines[:50], "checked so far", *lines[50:]]))
    return "data.csv"


def faintly_confounded():
    rng = np.random.default_rng(0)
    controls, u = rng.standard_normal((200, 160)), rng.standard_normal(200)
    confounder = controls.sum(1) / 8
    z = confounder + rng.standard_normal(200)
    frame = pd.DataFrame(controls).add_prefix("x_").assign(z=z, d=z + u, y=z + 2 * u + 3 * confounder)
    return hdiv.fit(frame, outcome="y", endogenous="d", controls="x_*", instruments="z", splits=1)


def in_sectors(frame):
    """Shares whose sum differs between rows, and the instrument that they give."""
    shares = pd.DataFrame(np.random.default_rng(0).uniform(size=(len(frame), 20))).add_prefix("s_")
    return frame.join(shares).assign(z_0=shares @ np.arange(20))


def by_paper(frame, **settings):
    return hdiv.fit(frame, outcome="y", endogenous="d", controls="x_*", instruments="z_*", method="paper", **settings)


# Each takes the data of `sound`, and returns something with `warnings`.
CASES = {
    "weak_instruments": lambda f: fit(f, "y ~ [d ~ z_5]"),
    "many_instruments": lambda f: fit(f.assign(judge=ROWS % 50), "y ~ [d ~ C(judge)]"),
    "overidentification": lambda f: fit(f.assign(y=f.y + 2 * f.z_0)),
    "not_identified": lambda f: fit(f.assign(both=f.x_0 + f.x_1), "y ~ d + x_0 + x_1 + both", method="ols"),
    # Instruments just so weak that the threshold removes them in some splits.
    "unidentified_splits": lambda f: by_paper(f.assign(d=f.d - 0.48 * (f.z_0 + f.z_1 + f.z_2)), splits=15),
    "dense_controls": lambda f: faintly_confounded(),
    "nonlinear_controls": lambda f: fit(f.assign(z_0=f.z_0 + f.x_0**2, d=f.d + f.x_0**2, y=f.y + 3 * f.x_0**2)),
    "poor_overlap": lambda f: fit(
        f.assign(z=f.x_0 > 0, d=f.x_0 + f.z_0 > 0), "y ~ x_0 + [d ~ z]", method="late", splits=1, tuning={"folds": 2}
    ),
    "instruments_within_clusters": lambda f: fit(
        f.assign(judge=ROWS % 40), "y ~ [d ~ C(judge)]", method="ujive", cluster="judge"
    ),
    "concentrated": lambda f: fit(f.assign(rare=1.0 * (ROWS < 2)), "y ~ rare", method="ols"),
    "exact_fit": lambda f: fit(f.assign(y=2 * f.d + f.x_0)),
    "few_clusters": lambda f: fit(f.assign(state=ROWS % 10), cluster="state"),
    "dependent_rows": lambda f: fit(f.rolling(5).mean().dropna()),
    "persistent_errors": lambda f: fit(f.cumsum().assign(month=ROWS), time="month"),
    # Every place is within the cutoff of every other, and the scores sum to 0.
    "replaced_variance": lambda f: fit(
        f.assign(lat=ROWS / 100, lon=ROWS % 2, rare=1.0 * (ROWS < 2)),
        "y ~ rare",
        method="ols",
        coordinates=["lat", "lon"],
        cov="conley(1000)",
    ),
    "incomplete_shares": lambda f: fit(in_sectors(f), shares="s_*"),
    "not_shift_share": lambda f: fit(in_sectors(f).assign(z_0=f.z_0), shares="s_*"),
    "missing_positions": lambda f: fit(f.assign(month=np.where(ROWS > 5, ROWS, np.nan)), time="month"),
    "more_splits": lambda f: by_paper(f, splits=2),
    "may_undercover": lambda f: by_paper(f, splits=1),
    "no_penalty": lambda f: fit(f, "y ~ x_0 + [d ~ z_0]", method="paper", splits=1),
    "diffuse_combination": lambda f: hdiv.fit(f, outcome="y", controls="x_*", targets="all").lincom(np.ones(12)),
    "unstable_function": lambda f: fit(f, "y ~ x_0 + x_1 + x_2 + [d ~ z_0]").nlcom("d / x_2"),
    "few_terms": lambda f: hdiv.fit_series(f.assign(z=np.digitize(f.z_0, [-1, 0, 1])), "y ~ [d ~ z]", method="2sls"),
    "unknown_label": lambda f: fit(f.assign(side=["east", "west"] * 100), f"{MODEL} + I(side == 'wset')"),
    "similar_labels": lambda f: fit(f.assign(side=["West", "west"] * 100), absorb="side"),
    "many_missing": lambda f: fit(f.assign(x_0=f.x_0.where(ROWS > 50))),
    "where_missing": lambda f: fit(f.assign(x_1=f.x_1.where(ROWS > 5)), where="x_1 < 9"),
    "singletons": lambda f: fit(f.assign(firm=np.minimum(ROWS, 5)), absorb="firm"),
    "zero_weights": lambda f: fit(f.assign(weight=ROWS), weights="weight"),
    "skipped_rows": lambda f: fit(with_a_note(f)),
    "ambiguous_label": lambda f: fit(from_text(f.assign(land=["NA", "ZA", "BW", "MZ"] * 50)), absorb="land"),
    "ambiguous_decimal": lambda f: fit(
        from_text(f.assign(y=[f"5.{100 + row}" for row in ROWS], count=ROWS % 7), sep=";", decimal=","),
        "y ~ count",
        method="ols",
    ),
    "rounded_labels": lambda f: fit(f.assign(firm=1e17 * (1 + ROWS % 2)), absorb="firm"),
}
# A study compares such records of its last two runs. tests/flows/test_history.py follows them through a flow.
LAST_RUN = {"settings_hash": "", "nobs": 100, "coefficients": {"d": {"estimate": 1.0, "std_error": 0.1}}}
NEXT_RUNS = {
    "rows_fell": LAST_RUN | {"nobs": 79},
    "estimate_moved": LAST_RUN | {"coefficients": {"d": {"estimate": 1.21, "std_error": 0.1}}},
}


@pytest.fixture(scope="module")
def sound(iv_frame):
    frame = iv_frame(len(ROWS), controls=12)
    assert fit(frame).warnings == []
    return frame


@pytest.mark.parametrize("code", CASES)
def test_a_warning_is_given(code, sound, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert code in [warning.code for warning in CASES[code](sound).warnings]


@pytest.mark.parametrize("code", NEXT_RUNS)
def test_a_change_between_runs_is_a_warning(code):
    assert [warning.code for warning in change_notices(LAST_RUN, NEXT_RUNS[code])] == [code]


def codes_in_the_source():
    """The first argument of each `Notice`, and of the readers' `warn`, which makes one."""
    for path in [*ROOT.glob("hdiv/**/*.py"), *ROOT.glob("flows/**/*.py")]:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        constants = {ast.unparse(n.targets[0]): n.value for n in tree.body if isinstance(n, ast.Assign)}
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and call.args and re.search(r"\b(Notice|warn)$", ast.unparse(call.func)):
                code = constants.get(ast.unparse(call.args[0]), call.args[0])
                if isinstance(code, ast.Constant) and code.value.isidentifier():
                    yield code.value


def test_the_reference_lists_these_warnings_and_the_source_has_no_other():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    section = reference.partition("\n## Warnings\n")[2].partition("\n## ")[0]
    listed = set(re.findall(r"^\| `(\w+)`", section, re.MULTILINE))
    assert listed == {*CASES, *NEXT_RUNS}
    found = set(codes_in_the_source())
    assert len(found) > 20
    assert found - listed == set()

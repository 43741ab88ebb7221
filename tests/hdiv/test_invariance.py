"""What must not matter does not: every linear method, in every kind of model, under every harmless change."""

from dataclasses import dataclass, field, replace
from functools import cache, reduce

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.methods.registry import method_named

from .helpers import LINEAR_METHODS, hold_dummies_as_codes

CATEGORIES = ("judge", "region", "sex")
LABELS = (*CATEGORIES, "court", "room", "desk", "pair")


@dataclass(frozen=True)
class Model:
    """A term is a column, or a product such as "region:x0". The columns in `CATEGORIES` hold text."""

    controls: list
    instruments: list
    endogenous: list = field(default_factory=lambda: ["d"])
    cluster: list = field(default_factory=list)
    absorb: list = field(default_factory=list)
    weights: str | None = None
    keep: list = field(default_factory=list)
    rows: int = 240
    stored: bool = False
    """The data hold the categories as columns of dummies."""
    coded: bool = False
    discrete: bool = False
    """Every number is 0 or 1, and all judges have as many cases, so that rows and columns tie."""

    @property
    def is_wide(self):
        return 2 * len(self.controls) > self.rows


def numbered(prefix, count):
    return [f"{prefix}{j}" for j in range(count)]


FEW, MANY = numbered("z", 2), numbered("z", 24)
MODELS = {
    "few_instruments": Model(["x0", "x1", "region", "sex"], FEW),
    "many_instruments": Model(["x0", "x1", "region"], MANY, weights="w"),
    "two_regressors": Model(["x0", "x1"], MANY, ["d", "d2"], absorb=["pair"]),
    "judges": Model(["x0", "x1"], ["judge"], absorb=["court"]),
    "coded_judges": Model(["x0", "x1", "region"], ["judge"], absorb=["court"], weights="w", coded=True),
    "stored_dummies": Model(["x0", "x1", "region"], ["judge", *MANY], stored=True),
    "interactions": Model(["x0", "x1", "x2", "region", "sex", "region:sex", "region:x2"], ["z0", "z1", "sex:z1"]),
    "clusters": Model(["x0", "x1"], MANY, cluster=["room"], absorb=["court", "desk"]),
    "clustered_by_judge": Model(["x0", "x1"], ["judge", *MANY], cluster=["judge"]),
    "two_way_clusters": Model(["x0", "x1"], MANY, cluster=["room", "desk"]),
    "two_way_judges": Model(["x0", "x1"], ["judge"], cluster=["room", "desk"]),
    "discrete": Model(["x0", "x1"], numbered("z", 6), discrete=True),
    "discrete_pairs": Model(["x0", "x1"], numbered("z", 6), cluster=["pair"], discrete=True),
    "discrete_judges": Model([], ["judge"], discrete=True),
    "past_half": Model([*numbered("x", 45), "region"], FEW, keep=["x1"], rows=80),
    "past_half_stored": Model([*numbered("x", 45), "region"], MANY[:8], keep=["x1"], rows=80, stored=True),
}


def draw(model):
    """One instrument stands out among many, so that a Lasso is worth its folds. One region differs from the rest."""
    rng, n = np.random.default_rng(0), model.rows
    data = pd.DataFrame(rng.normal(size=(n, 69)), columns=numbered("x", 45) + MANY)
    data = (data > 0).astype(float) if model.discrete else data
    counts = {"judge": 24, "region": 4, "sex": 2, "room": 20, "desk": 20, "pair": n // 2}
    labels = {name: rng.permutation(n) % count for name, count in counts.items()}
    if not model.discrete:
        labels |= {name: rng.integers(counts[name], size=n) for name in CATEGORIES}
    labels["court"] = labels["judge"] // 4
    u, v, e = rng.normal(size=(3, n))
    confounder = data.x0 + 2.0 * (labels["region"] == 0)
    leniency = ("judge" in model.instruments) * (labels["judge"] % 4) / 2
    leniency += 4.0 * (model.instruments == ["judge"]) * (labels["judge"] % 8 == 1)
    d = (1 + model.discrete + 2 * model.is_wide) * data.z0 + leniency + confounder + u + v
    y = d + confounder + u + e
    if model.discrete:
        d, y = (d > d.median()).astype(float), (y > y.median()).astype(float)
    text = {name: [f"level{code:03}" for code in column] for name, column in labels.items()}
    return data.assign(y=y, d=d, d2=data.z1 + rng.normal(size=n), w=rng.uniform(0.5, 2, n), **text)


def with_dummies(data, model):
    """As `pd.get_dummies` stores them, scattered among the other columns."""
    dummies = {name: pd.get_dummies(data[name], prefix=name, drop_first=True, dtype=float) for name in CATEGORIES}
    rng = np.random.default_rng(0)

    def stored(terms):
        return list(rng.permutation([column for term in terms for column in dummies.get(term, [term])]))

    stored_model = replace(model, controls=stored(model.controls), instruments=stored(model.instruments))
    return data.join(list(dummies.values())), stored_model


def fit(method, data, model, **settings):
    data, model = with_dummies(data, model) if model.stored else (data, model)
    controls, endogenous, instruments = map(" + ".join, (model.controls or ["1"], model.endogenous, model.instruments))
    settings = {"targets": ["d", "x0"] if model.controls else ["d"]} | settings
    settings |= {"cluster": model.cluster, "absorb": model.absorb, "weights": model.weights}
    settings |= {"keep": model.keep} if method_named(method).selects else {}
    with pytest.MonkeyPatch.context() as patch:
        hold_dummies_as_codes(patch, model.coded)
        formula = f"y ~ {controls} + [{endogenous} ~ {instruments}]"
        return hdiv.fit(data, formula, method=method, splits=1, n_jobs=1, **settings)


def numbers(result):
    return pd.DataFrame({"estimate": result.params, "std_error": result.std_errors})


@cache
def data_of(name):
    return draw(MODELS[name])


@cache
def original(method, name):
    return numbers(fit(method, data_of(name), MODELS[name]))


# Each change gives new data, a new model, and the numbers that these should give.


def order_of_rows(data, model, expected):
    return data.sample(frac=1, random_state=1), model, expected


def order_of_columns(data, model, expected):
    """Products stay last, since a formula's terms are coded by those before them."""
    lists = {name: getattr(model, name) for name in ("controls", "instruments", "endogenous", "cluster", "absorb")}
    reordered = {name: sorted(terms, key=lambda term: ":" not in term)[::-1] for name, terms in lists.items()}
    return data, replace(model, **reordered), expected


def names_and_base_levels(data, model, expected):
    rng = np.random.default_rng(1)
    renamed = {}
    for name in LABELS:
        levels = np.unique(data[name])
        renamed[name] = data[name].map(dict(zip([*rng.permutation(levels[1:]), levels[0]], levels, strict=True)))
    return data.assign(**renamed), model, expected


def shifts_and_scales(data, model, expected):
    """A number that multiplies a category is only scaled: shifted, it would give a Lasso other columns to choose."""
    rng = np.random.default_rng(1)
    names = data.columns.difference([*LABELS, "w"])
    scales = pd.Series(rng.choice([-1, 1], len(names)) * 10 ** rng.uniform(-3, 3, len(names)), names)
    scales[["y", "d"]] = -7.0, -0.01
    shifts = pd.Series(rng.normal(0, 1000, len(names)), names)
    shifts[[term.split(":")[1] for term in model.controls + model.instruments if term.endswith((":x2", ":z1"))]] = 0
    units = scales["y"] / scales[expected.index]
    expected = expected.assign(estimate=expected.estimate * units, std_error=expected.std_error * units.abs())
    return data.assign(**(data[names] + shifts) * scales, w=data.w * 30), model, expected


def copies_of_columns(data, model, expected):
    """Listed first, so that the copy is the one that stays."""

    def with_copy(terms):
        copied = [term for term in terms if term in ("x2", "z0", "judge", "region")]
        copied = [term for term in copied if not (model.stored and term in CATEGORIES)]
        return [f"{term}_copy" for term in copied] + terms

    copies = {"x2_copy": 5 - 2 * data.x2, "z0_copy": 1 - data.z0, "judge_copy": data.judge, "region_copy": data.region}
    model = replace(model, controls=with_copy(model.controls), instruments=with_copy(model.instruments))
    return data.assign(**copies), model, expected


CHANGES = [order_of_rows, order_of_columns, names_and_base_levels, shifts_and_scales, copies_of_columns]


def agrees(method, data, model, expected):
    gaps = (numbers(fit(method, data, model)) - expected).abs().div(expected.std_error, axis=0)
    return (gaps < 1e-5).all(axis=None)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_no_harmless_change_moves_an_estimate_or_its_error(method, name):
    """All are made at once. Only a failure tries each alone, to name it."""
    case = data_of(name), MODELS[name], original(method, name)
    changed = reduce(lambda so_far, change: change(*so_far), CHANGES, case)
    assert agrees(method, *changed), [change.__name__ for change in CHANGES if not agrees(method, *change(*case))]


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if model.controls])
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_a_multiple_of_a_kept_control_in_the_outcome_moves_only_its_coefficient(method, name):
    """What a Lasso does to a control depends on the size of its effect, so a method that would use one keeps it."""
    model = MODELS[name]
    model = replace(model, keep=["x1"]) if method_named(method).is_published else model
    data = data_of(name)
    expected = original(method, name) if model == MODELS[name] else numbers(fit(method, data, model))
    assert agrees(method, data.assign(y=data.y + 100 * data.x1), model, expected)


@pytest.mark.parametrize("role", ["controls", "endogenous"])
@pytest.mark.parametrize("method", LINEAR_METHODS)
def test_coefficients_of_dummies_are_relative_to_the_base_level_that_the_user_chose(method, role):
    data = draw(MODELS["few_instruments"])
    data["tier"] = np.digitize(data.z0 + data.x9 / 4, [-1, 0])
    model = "x0 + {} + [d ~ z1 + z2 + d2]" if role == "controls" else "x0 + [{} ~ z0 + I(z0**2) + I(z0 > 0)]"
    data = data.assign(d=data.d + 3 * data.z1, y=data.y + 3 * data.z1)
    results = {}
    for base in (0, 2):
        term = f"C(tier, contr.treatment(base={base}))"
        results[base] = hdiv.fit(data, f"y ~ {model.format(term)}", method=method, targets=[term], splits=1, n_jobs=1)
    first, second = results[0].params.index
    expected = results[0].lincom({first: 1, second: -1})
    assert results[2].params.tolist() == pytest.approx([-results[0].params[second], expected.estimate])
    assert results[2].std_errors.iloc[0] == pytest.approx(results[0].std_errors[second])


def test_a_new_outcome_reuses_the_papers_first_stages_where_only_equal_rows_tie(tmp_path):
    model = MODELS["discrete"]
    data = draw(model)
    fit("paper", data, model, cache=tmp_path)
    stages = fit("paper", data.assign(y=data.d2), model, cache=tmp_path).stages
    assert [stages[name]["computed"] for name in ("theta", "cross_moment", "theta_m", "iv_lasso")] == [0, 0, 0, 1]


@pytest.mark.parametrize("name", ["many_instruments", "two_regressors", "clusters", "two_way_clusters", "discrete"])
def test_the_defaults_folds_matter_in_these_models(name):
    """Otherwise nothing above would test how they are drawn."""
    reseeded = numbers(fit("refit", data_of(name), MODELS[name], seed=1))
    assert reseeded.estimate["d"] != pytest.approx(original("refit", name).estimate["d"], rel=1e-4)

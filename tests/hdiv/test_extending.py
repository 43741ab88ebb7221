"""What the pipeline refuses as a stage, and what it takes to add a diagnostic or a method."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import hdiv
from hdiv.inference.diagnostics import Finding
from hdiv.methods import classical
from hdiv.methods.registry import METHODS, method_named
from hdiv.pipeline.job import Job
from hdiv.pipeline.stage import Stage


def skewness(y) -> Finding:
    statistic = float(np.mean(y**3))
    return Finding("Skewness of the outcome", statistic, warning="The outcome is very skewed." * (abs(statistic) > 2))


def scaled_by(factor):
    def scaled(y) -> Finding:
        return Finding("Scaled", factor * y[0])

    return scaled


@pytest.mark.parametrize("run", [scaled_by(2), lambda y: None, partial(skewness)])
def test_a_function_with_hidden_constants_cannot_be_a_stage(run):
    with pytest.raises(TypeError, match="plain function"):
        Stage("scaled", run, 1)


@pytest.mark.parametrize("names", [["y"], ["skew", "skew"]])
def test_a_stage_cannot_take_the_name_of_an_input_or_of_another_stage(names):
    with pytest.raises(ValueError, match="has the name of an input or of another stage"):
        Job([Stage(name, skewness, 1) for name in names], names, {"y": np.ones(3)}, 0, 1, None)


def test_a_diagnostic_is_one_function(iv_frame, monkeypatch, tmp_path):
    frame = iv_frame().assign(y=lambda f: np.exp(f.y / 2))
    fit = partial(hdiv.fit, frame, "y ~ x_0 + d", method="ols", cache=tmp_path / "cache")
    fit().save(tmp_path / "before")
    monkeypatch.setattr(classical, "ORDINARY", replace(classical.ORDINARY, checks=(Stage("skew3", skewness, 1),)))
    fit().save(tmp_path / "after")
    cached, before, after = fit(), hdiv.load(tmp_path / "before"), hdiv.load(tmp_path / "after")
    assert cached.diagnostic_stages == {"skew3": {"computed": 0, "cached": 1}}
    assert after.diagnostics.findings["skew3"].statistic == pytest.approx(frame.y.skew(), rel=0.01)
    assert [str(warning) for warning in cached.warnings] == ["skew3: The outcome is very skewed."]
    assert "Skewness of the outcome" in after.summary()
    assert "skew3" in json.loads((tmp_path / "after" / "result.json").read_text())["diagnostics"]["findings"]
    assert before.diagnostics.findings == {}


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_known_by_its_own_name_and_its_stages_are_documented(name):
    method = method_named(name)
    assert method.name == name
    assert [stage.name for stage in method.stages + method.checks if not stage.run.__doc__] == []

"""Stages that test or describe a model, and are the same in every split. Methods list those that they want."""

from hdiv.checks.influence import influence
from hdiv.checks.instruments import instrument_tests
from hdiv.checks.strength import first_stage_fit, strength
from hdiv.controls.exogenous import GRAM, PARTIAL_OUT
from hdiv.first_stage.leave_out import LEAVE_OUT
from hdiv.pipeline.stage import Inputs, Stage


def has_instruments(inputs: Inputs) -> bool:
    return inputs["n_endogenous"] > 0 and inputs["Z"].shape[1] > inputs["n_controls"]


def _has_sandwich(inputs: Inputs) -> bool:
    return inputs["cov"] != "classical" and bool(inputs["kept"].all())


PREREQUISITES = (GRAM, PARTIAL_OUT, LEAVE_OUT)
"""What the checks read. A method whose own stages lack them lists them first, and they run only if a check does."""
FIRST_STAGE_FIT = Stage("first_stage_fit", first_stage_fit, 2, applies=has_instruments)
STRENGTH = Stage("strength", strength, 3, applies=has_instruments)
INSTRUMENT_TESTS = Stage("instrument_tests", instrument_tests, 3, applies=has_instruments)
INFLUENCE = Stage("influence", influence, 2, applies=_has_sandwich)

"""Warnings about the splits, and about rows that weigh nothing."""

import re

import numpy as np
import pandas as pd
import pytest

import hdiv
from hdiv.checks import notices

FORMULA = "y ~ x_0 + x_1 + [d ~ z_0 + z_1]"


def test_more_splits_asks_for_enough_to_end_the_warning():
    spread = pd.Series({"d": 0.1, "x_0": 0.8})

    def warned(splits):
        return {notice.code: notice.message for notice in notices.more_splits(spread, splits)}

    message = warned(4)["more_splits"]
    assert "'x_0' by about 0.50 standard errors" in message
    assert "more_splits" not in warned(int(re.search(r"splits=(\d+)", message)[1]))


def test_a_target_that_fails_in_some_splits_is_told_from_one_that_is_lost(iv_frame):
    sample = hdiv.fit(iv_frame(), FORMULA, method="2sls", targets="all").record.live.sample
    estimates = pd.DataFrame({"d": [1, 1, np.nan], "x_0": [np.nan, np.nan, 1], "x_1": [1, 1, 1]})
    found = notices.unidentified(sample, "a cause", estimates, np.array([0.1, np.nan, 0.1]))
    assert [(notice.code, notice.message.partition(":")[0]) for notice in found] == [
        ("unidentified_splits", "'d' is not identified in 1 of 3 splits"),
        ("not_identified", "'x_0' is not identified in 2 of 3 splits"),
    ]


def test_rows_of_weight_zero_are_dropped_with_a_warning(iv_frame):
    frame = iv_frame().assign(w=np.arange(300) % 3)
    result, without = (hdiv.fit(data, FORMULA, method="2sls", weights="w") for data in (frame, frame[frame.w > 0]))
    assert {notice.code: notice.message for notice in result.warnings}["zero_weights"].startswith("100 rows")
    assert (result.nobs, result.std_errors["d"]) == pytest.approx((200, without.std_errors["d"]))

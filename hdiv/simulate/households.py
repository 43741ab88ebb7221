"""Simulated households, on which the docs show learners and the effect on compliers."""

import numpy as np
import pandas as pd
from scipy.special import expit

from hdiv.validation import whole_number


def savings(rows: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Households whose employer may offer a pension plan, after the 401(k) study of Chernozhukov and Hansen (2004).

    Only the `eligible` can be a `member`. That raises `assets` by a fifth of `income`, so by more for the richer, who
    also join more often. Eligibility is as good as random given income and age, which act along curves.

    Returns:
        A DataFrame with money in thousands. Its column `effect` holds each complier's true effect, and NaN for others.

    Examples:
        >>> import hdiv
        >>> list(hdiv.simulate.savings(100))
        ['assets', 'member', 'eligible', 'income', 'age', 'married', 'effect']
    """
    rows, rng = whole_number("rows", rows, 1), np.random.default_rng(whole_number("seed", seed, 0))
    richness, thrift, luck = rng.standard_normal((3, rows))
    income, age, married = 35 * np.exp(0.5 * richness), rng.integers(25, 65, rows), rng.integers(2, size=rows)
    prime = 1 - ((age - 45) / 15) ** 2
    eligible = rng.random(rows) < expit(1.2 * np.tanh(richness) + 0.7 * prime - 0.6)
    complies = 0.6 + 0.4 * richness + thrift > 0
    member = eligible & complies
    assets = member * income / 5 + 12 * np.tanh(richness) + 0.3 * age + 5 * prime + 3 * married + 6 * thrift + 8 * luck
    columns = {"assets": assets, "member": 1 * member, "eligible": 1 * eligible, "income": income, "age": age}
    return pd.DataFrame(columns | {"married": married, "effect": np.where(complies, income / 5, np.nan)})

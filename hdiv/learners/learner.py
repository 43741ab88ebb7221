"""The `learner` setting: hdiv's own learners by name, or any regressor."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, suggest
from hdiv.pipeline.fingerprint import fingerprint
from hdiv.settings import LEARNERS

SPLINES = "splines"
_MEMBERS = {"stack": (SPLINES, "boosting")}
_MOST_ROUNDS = 300
_MOST_ROWS_IN_A_TREE = 20_000


@dataclass(frozen=True, eq=False)
class Learner:
    name: str
    regressor: Any = None
    """The user's own, which is never fitted: each fold fits a copy. None for a named learner."""

    @classmethod
    def of(cls, given: Any) -> "Learner":
        if isinstance(given, Learner):
            return given
        if isinstance(given, str) and given in LEARNERS:
            return cls(given)
        if isinstance(given, type) or not (hasattr(given, "fit") and hasattr(given, "predict")):
            hint = f" Write {given.__name__}(), with brackets." if isinstance(given, type) else ""
            raise InputError(
                f"learner must be one of {', '.join(LEARNERS)}, or in Python a scikit-learn regressor, not "
                f"{given!r:.80}.{hint or suggest(str(given), LEARNERS)}"
            )
        from sklearn.base import clone, is_classifier

        if hasattr(given, "__sklearn_tags__") and is_classifier(given):
            raise InputError(
                f"The learner {type(given).__name__} is a classifier. Give a regressor, which also serves for "
                "columns of 0 and 1."
            )
        return cls(type(given).__name__, clone(given, safe=False))

    @property
    def is_named(self) -> bool:
        return self.regressor is None

    @property
    def members(self) -> tuple[str, ...]:
        """Those whose predictions it combines."""
        return _MEMBERS.get(self.name, (self.name,)) if self.is_named else (self.name,)

    @property
    def setting(self) -> Any:
        """For provenance, which JSON must hold."""
        return self.name if self.is_named else {"regressor": " ".join(repr(self.regressor).split()), "key": self.key}

    @cached_property
    def key(self) -> str:
        """Covers the class, every parameter, and the code and version of each library behind them."""
        if not self.is_named:
            return fingerprint(self.regressor)
        import sklearn

        return f"{self.name}, scikit-learn {sklearn.__version__}"

    def content(self) -> str:
        return self.key

    def fitted_predictions(
        self, member: str, X: Floats, y: Floats, weights: Floats | None, new: Floats, seed: int
    ) -> Floats:
        """Fit a fresh regressor, and predict the `new` rows. A seed that the user has set stays."""
        from sklearn.base import clone

        regressor = _NAMED[member](len(y)) if self.is_named else clone(self.regressor, safe=False)
        parameters = regressor.get_params() if hasattr(regressor, "get_params") else {}
        if unseeded := [name for name, value in parameters.items() if name.endswith("random_state") and value is None]:
            regressor.set_params(**dict.fromkeys(unseeded, seed))
        # Our own threads divide the work, and a sum must not depend on how many threads share it.
        with _thread_pools().limit(limits=1, user_api="openmp"):
            regressor.fit(X, y, **({} if weights is None else {_weights_keyword(regressor): weights}))
            return np.asarray(regressor.predict(new), float).reshape(len(new))


def _boosting(rows: int) -> Any:
    """Its rounds grow with the rows. Stopping early would leave more of a curve, which is what biases an estimate."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    rounds = int(min(1.5 * np.sqrt(rows), _MOST_ROUNDS)) + 1
    return HistGradientBoostingRegressor(learning_rate=0.15, max_iter=rounds, max_depth=3, early_stopping=False)


def _forest(rows: int) -> Any:
    from sklearn.ensemble import RandomForestRegressor

    leaf = max(int(np.cbrt(rows) / 2), 3)
    return RandomForestRegressor(min_samples_leaf=leaf, max_features=0.5, max_samples=min(rows, _MOST_ROWS_IN_A_TREE))


_NAMED = {"boosting": _boosting, "forest": _forest}


def _weights_keyword(regressor: Any) -> str:
    """A pipeline hands them to its last step."""
    if not hasattr(regressor, "steps"):
        return "sample_weight"
    name, last = regressor.steps[-1]
    return f"{name}__{_weights_keyword(last)}"


@cache
def _thread_pools() -> Any:
    import sklearn.ensemble  # noqa: F401  Its OpenMP must be loaded to be seen.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

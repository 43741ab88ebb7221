"""What maketables looks for on a result."""

from typing import TYPE_CHECKING, Any, cast

import pandas as pd

if TYPE_CHECKING:
    from hdiv.fitting.result import Result


class MaketablesHooks:
    """A base class of `Result`."""

    @property
    def __result(self) -> "Result":
        return cast("Result", self)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.__result.tidy()
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self.__result.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.__result.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = "+".join(self.__result.n_clusters) or None
        kind = "clustered" if clusters else self.__result.provenance["settings"]["cov"]
        return {"vcov_type": kind, "clustervar": clusters}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "method": "Method",
            "splits": "Splits",
            "n_controls": "Controls",
            "n_instruments": "Instruments",
            "outcome_mean": "Mean of the outcome",
            "first_stage_f": "First-stage F",
            "strength": "Strength",
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # maketables has one label for a key, and methods name their strength differently, so its name is its key.
        strengths = ["first_stage_f", self.__result.diagnostics.strength_name]
        return ["method", "N", "se_type", *(key for key in strengths if self.__maketables_stat__(key) is not None)]

    def __maketables_stat__(self, key: str) -> Any:
        from hdiv.report import facts

        result = self.__result
        found = result.diagnostics
        return {
            "N": result.nobs,
            "method": facts.method_label(result),
            "splits": result.splits,
            "outcome_mean": result.outcome_mean,
            "n_controls": len(result.controls),
            "n_instruments": facts.instrument_count(result) if facts.is_iv(result) else None,
            "n_clusters": min(result.n_clusters.values(), default=None),
            "first_stage_f": facts.least(found.conventional_f),
            "strength": facts.least(found.first_stage_f),
            found.strength_name: facts.least(found.first_stage_f),
        }.get(key)

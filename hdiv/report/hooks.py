"""What maketables looks for on a result."""

from typing import TYPE_CHECKING, Any, cast

import pandas as pd

if TYPE_CHECKING:
    from hdiv.result import Result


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
            "first_stage_f": "First-stage F",
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        has_first_stage = self.__maketables_stat__("first_stage_f") is not None
        return ["method", "N", "se_type", *(["first_stage_f"] if has_first_stage else [])]

    def __maketables_stat__(self, key: str) -> Any:
        result = self.__result
        strength = result.diagnostics.first_stage_f
        return {
            "N": result.nobs,
            "method": result.method,
            "splits": result.splits,
            "n_controls": len(result.controls),
            "n_instruments": None if result.method == "ols" else len(result.instruments),
            "n_clusters": min(result.n_clusters.values(), default=None),
            "first_stage_f": None if strength is None or strength.isna().all() else float(strength.min()),
        }.get(key)

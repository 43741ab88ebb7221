"""Controls that become targets after a sample was prepared get the check that they would have had then."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdiv.prepare.matrix import Matrix
from hdiv.prepare.request import Needs
from hdiv.prepare.scaling import Scaling
from hdiv.prepare.screening import Screening
from hdiv.solve.columns import Columns


@dataclass(frozen=True, eq=False)
class LateTargets:
    matrix: Matrix
    """The live columns, and the coded controls that were dropped because others span them."""
    needs: Needs
    is_scaled: bool

    @classmethod
    def of(cls, screening: Screening, live: Sequence[int], compacted: Columns, standardize: bool) -> "LateTargets":
        whole = screening.matrix
        spanned = [j for j, reason in sorted(screening.dropped.items()) if reason.startswith("spanned")]
        spanned = [j for j in spanned if whole.roles[j] == "controls" and not whole.columns.is_dense[j]]
        extra, places = whole.columns.select(np.array(spanned, int)), [*live, *spanned]
        set_of = np.r_[compacted.set_of, extra.set_of + len(compacted.sets)]
        columns = Columns(compacted.dense, compacted.effects, [*compacted.sets, *extra.sets], set_of)
        means, scales, tolerances, span_tolerances, constant, _ = whole.scaling
        scaling = Scaling(means[places], scales[places], tolerances[places], span_tolerances[places], constant, {})
        names, roles = [whole.names[j] for j in places], [whole.roles[j] for j in places]
        return cls(Matrix(columns, names, roles, scaling, {}, np.empty(0)), screening.needs, standardize)

    def undetermined(self, targets: Collection[str]) -> dict[str, str]:
        """Those of the targets that other controls span, with the reason."""
        names, roles = self.matrix.names, self.matrix.roles
        places = [j for j, name in enumerate(names) if roles[j] == "controls" and name in targets]
        if not places:
            return {}
        columns = self.matrix.columns.densified(np.array(places))
        if not self.is_scaled:
            dense = columns.dense / self.matrix.scaling.scales[columns.is_dense]
            columns = Columns(dense, columns.effects, columns.sets, columns.set_of)
        screening = Screening(replace(self.matrix, columns=columns), self.needs)
        screening._mark_undetermined(places)
        return {names[j]: screening.unidentified[j] for j in places if j in screening.unidentified}

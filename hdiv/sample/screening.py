"""Decide which columns a model keeps, and whether what is left can be estimated."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing
from hdiv.linalg.columns import Columns
from hdiv.linalg.projection import Projection
from hdiv.sample.matrix import Matrix, Scaling
from hdiv.sample.needs import Needs, can_keep
from hdiv.sample.redundancy import ControlSpan, copies, first_spanned, separated, spanned_by_earlier

_MOST_SEARCHED = 20
"""Among more controls than can be kept, each target needs a search of its own, so only a few get one."""


class Screening:
    """Columns are known by their places in the matrix."""

    def __init__(self, matrix: Matrix, needs: Needs) -> None:
        self.matrix = matrix
        self.names = matrix.names
        self.roles = matrix.roles
        self.needs = needs
        self._first_control = 1 + self.roles.count("endogenous")
        self.dropped: dict[int, str] = {}
        self.unidentified: dict[int, str] = {}
        self.spanned: list[int] = []
        """The controls and instruments that were dropped because earlier ones span them."""

    def live(self, *roles: str) -> list[int]:
        return [j for role in roles for j, own in enumerate(self.roles) if own == role and j not in self.dropped]

    def run(self, named: Collection[str], targets: Collection[str], keep: Collection[str], absorbed_rank: int) -> None:
        """Of two copies, one that is `named` as a target or in `keep` stays, and else the earlier."""
        flat = self.matrix.scaling.flat
        rows_left = len(self.matrix.columns) - absorbed_rank
        if 0 in flat:
            raise InputError(f"The outcome {self.names[0]!r} is {flat[0]}. It needs to vary.")
        for j, reason in flat.items():
            self._drop(j, reason)
        self._drop_copies({*named, *keep})
        self.spanned = self._find_spanned() if self.needs.full_rank else []
        control_targets = [j for j in self.live("controls") if self.names[j] in targets]
        has_spanned_control = any(self.roles[j] == "controls" for j in self.spanned)
        if has_spanned_control or (control_targets and not self.needs.full_rank):
            self.mark_undetermined(control_targets)
        for j in self.spanned:
            self._drop(j, "spanned by earlier columns")
        if self.needs.full_rank:
            self._check_rows(absorbed_rank)
        span = self._control_span()
        self._drop_spanned_regressors(span)
        if not self.needs.full_rank and len(self.live("endogenous")) > 1:
            self._mark_inseparable(rows_left)
        if self.needs.uses_instruments:
            self._check_order_condition(span)
            self._check_first_stage_errors(rows_left)
        if not self.needs.full_rank:
            only_kept = set(keep) - set(targets)
            self._separate([j for j in self._dense("controls") if self.names[j] in only_kept])

    def _drop(self, j: int, reason: str, article: str = "") -> None:
        self.dropped[j] = reason
        if self.roles[j] == "endogenous":
            self.unidentified[j] = f"it is {article}{reason}"

    def _dense(self, *roles: str) -> list[int]:
        return [j for j in self.live(*roles) if self.matrix.columns.is_dense[j]]

    def _values(self, j: int) -> Floats:
        return self.matrix.columns.select(slice(j, j + 1)).times(np.ones(1))

    def _drop_copies(self, preferred: Collection[str]) -> None:
        controls = sorted(self.live("controls"), key=lambda j: self.names[j] not in preferred)
        order = [0, *controls, *self.live("endogenous", "instruments")]
        for j, original in sorted(copies(self.matrix.columns, order, self.matrix.scaling.tolerances).items()):
            pair = f"{self.names[j]!r} is a copy of {self.names[original]!r}"
            if original == 0:
                raise InputError(f"{pair}, the outcome. Remove it from {self.roles[j]}.")
            if (self.roles[original], self.roles[j]) == ("endogenous", "instruments"):
                raise InputError(f"The instrument {pair}, which is endogenous. Remove it, or make that a control.")
            self._drop(j, f"copy of {self.names[original]!r}", article="a ")
            if (self.roles[original], self.roles[j]) == ("controls", "endogenous"):
                self.unidentified[original] = f"the endogenous {self.names[j]!r} is a copy of it"

    def _find_spanned(self) -> list[int]:
        """The controls and instruments that earlier ones span. Within a role, coded columns count as the earlier."""
        with_instruments = self._spanned_among("controls", "instruments")
        if not self.matrix.columns.sets:
            return with_instruments
        # Coded instruments would count as earlier than dense controls, so the controls are searched alone.
        return self._spanned_among("controls") + [j for j in with_instruments if self.roles[j] == "instruments"]

    def _spanned_among(self, *roles: str) -> list[int]:
        whole, scaling = self.matrix.columns, self.matrix.scaling
        tolerances = np.where(np.array(self.roles) == "controls", scaling.span_tolerances, scaling.tolerances)
        dense = np.flatnonzero(whole.is_dense)
        order = self.matrix.place(self._dense(*roles)).tolist()
        # With the whole dense block, so that it is not copied.
        places = np.union1d(dense, self.live(*roles)).astype(int)
        columns = whole.select(places)
        if not columns.sets:
            return dense[spanned_by_earlier(whole.dense, order, tolerances[dense])].tolist()
        on_coded = Projection(columns, among=np.zeros(len(places), bool))
        spanned = dense[spanned_by_earlier(on_coded.net, order, tolerances[dense])]
        coded = np.concatenate([places[columns.set_of == s] for s in range(len(columns.sets))])
        redundant = on_coded.dummies.redundant() - whole.effects.levels
        return [*spanned.tolist(), *coded[redundant[redundant >= 0]].tolist()]

    def mark_undetermined(self, targets: list[int]) -> None:
        """A control that others span has no coefficient of its own, whichever of them a method happens to drop."""
        controls = self.live("controls")
        if self.needs.full_rank or can_keep(len(controls), len(self.matrix.columns)):
            columns = self.matrix.columns.select(np.array(controls))
            determined = Projection(columns, floors=self.matrix.scaling.span_tolerances[controls]).determined()
            spanned = np.array(controls)[columns.is_dense][~determined].tolist()
        elif len(targets) <= _MOST_SEARCHED:
            span = self._control_span()
            spanned = [j for j in targets if span.spanning(self._values(j), j - self._first_control) is not None]
        else:
            spanned = []
        self.unidentified = dict.fromkeys(spanned, "other controls span it. Remove one of them") | self.unidentified

    def _control_span(self) -> ControlSpan:
        """Its columns are those of all the controls, with zeros for the dropped dense ones."""
        whole = self.matrix.columns
        whole.dense[:, self.matrix.place([j for j in self.dropped if whole.is_dense[j]])] = 0
        controls = slice(self._first_control, self._first_control + self.roles.count("controls"))
        return ControlSpan(whole.select(controls))

    def _drop_spanned_regressors(self, span: ControlSpan) -> None:
        for j in self.live("endogenous"):
            if (spanning := span.spanning(self._values(j))) is not None:
                controls = (self._first_control + spanning).tolist()
                self._drop(j, f"spanned by the controls {listing(self.names[c] for c in controls)}".strip())
                self.unidentified |= dict.fromkeys(controls, f"it helps to span {self.names[j]!r}")

    def _mark_inseparable(self, rows_left: int) -> None:
        """Endogenous regressors of which the controls span a combination. A penalty would give them a number."""
        endogenous = self.live("endogenous")
        live = self.live("endogenous", "controls")
        places = np.flatnonzero(np.isin(self.roles, ("endogenous", "controls")))
        columns = self.matrix.columns.select(places)
        if len(live) < rows_left:
            determined = Projection(columns, floors=self.matrix.scaling.span_tolerances[places]).determined()
            tied = np.intersect1d(places[columns.is_dense][~determined], live).tolist()
        elif len(endogenous) <= _MOST_SEARCHED and not columns.sets:
            span = ControlSpan(columns)
            searches = {j: span.spanning(self._values(j), without=j - 1) for j in endogenous}
            tied = [k for j, found in searches.items() if found is not None for k in (j, *places[found].tolist())]
        else:
            tied = []
        if set(tied) & set(endogenous):
            self.unidentified |= dict.fromkeys(tied, "the other regressors span it")

    def _separate(self, kept: list[int]) -> None:
        """Lassos work on a Gram matrix, which cannot tell apart kept controls as alike as the powers of a year."""
        places = self.matrix.place(kept)
        for k in separated(self.matrix.columns.dense, places, self.matrix.scaling.span_tolerances[kept]):
            self.unidentified[kept[k]] = "it nearly equals other kept controls. Fit again with it among the targets"

    def _check_rows(self, absorbed_rank: int) -> None:
        n = len(self.matrix.columns)
        used = absorbed_rank + max(len(self.live("controls", role)) for role in ("endogenous", "instruments"))
        if used >= n:
            raise InputError(
                f"{self.needs.label} needs more rows than columns, and these columns fit all {n} rows exactly. "
                f"Use {self.needs.roomier}, or fewer columns."
            )

    def _check_order_condition(self, span: ControlSpan) -> None:
        endogenous, instruments = self.live("endogenous"), self.live("instruments")
        usable = (j for j in instruments if span.spanning(self._values(j)) is None)
        if (count := len(list(islice(usable, len(endogenous))))) < len(endogenous):
            lost = [f"{self.names[j]!r} ({why})" for j, why in self.dropped.items() if self.roles[j] == "instruments"]
            causes = f" Dropped: {', '.join(lost[:5])}{', and more' * (len(lost) > 5)}." if lost else ""
            causes += " The controls span the others." if count < len(instruments) else ""
            raise InputError(
                f"{listing(self.names[j] for j in endogenous)} {'is' if len(endogenous) == 1 else 'are'} not "
                f"identified: {len(endogenous)} endogenous regressor{'s' * (len(endogenous) != 1)} but {count} usable "
                f"instrument{'s' * (count != 1)}.{causes} Add instruments, at least one for each endogenous regressor."
            )

    def _check_first_stage_errors(self, rows_left: int) -> None:
        """A regressor that the exogenous columns span is its own instrument, so that IV is OLS.

        They may span a combination of several, as age does schooling plus experience. That combination is then
        exogenous, and each regressor still has an error to be rid of.
        """
        endogenous, whole = self.live("endogenous"), self.matrix.columns
        if not endogenous:
            return
        places = np.flatnonzero(np.isin(self.roles, ("controls", "instruments")))
        fewer = min(self.live("instruments"), self.live("controls"), key=len)
        found = first_spanned(
            whole.dense[:, self.matrix.place(endogenous)],
            whole.select(places),
            are_few=len(self.live("controls", "instruments")) < rows_left,
            held=np.isin(places, fewer) & can_keep(len(fewer), rows_left),
        )
        if found is None:
            return
        name = self.names[endogenous[found.variable]]
        spanning = listing(self.names[j] for j in places[found.columns])
        among = f", among them {spanning}" if spanning else ""
        raise InputError(
            f"{name!r} is endogenous, but it is an exact combination of instruments, controls and fixed effects"
            f"{among}. Its first stage has no error, so the estimate would be that of OLS. Make a control that is "
            f"computed from {name!r} endogenous too, or use instruments that do not determine it. If it is exogenous, "
            "make it a control."
        )


@dataclass(frozen=True, eq=False)
class LateTargets:
    """What it takes to screen controls that become targets after the sample was built, as in `lincom`."""

    matrix: Matrix
    """The live columns, and the coded controls that were dropped because others span them."""
    needs: Needs
    is_scaled: bool

    @classmethod
    def of(cls, screening: Screening, live: Sequence[int], compacted: Columns, standardize: bool) -> "LateTargets":
        whole = screening.matrix
        spanned = [
            j for j in sorted(screening.spanned) if whole.roles[j] == "controls" and not whole.columns.is_dense[j]
        ]
        extra = whole.columns.select(np.array(spanned, int))
        places = [*live, *spanned]
        set_of = np.r_[compacted.set_of, extra.set_of + len(compacted.sets)]
        columns = Columns(compacted.dense, compacted.effects, [*compacted.sets, *extra.sets], set_of)
        *by_column, constant, _ = whole.scaling
        scaling = Scaling._make([*(values[places] for values in by_column), constant, {}])  # type: ignore[index]
        names = [whole.names[j] for j in places]
        roles = [whole.roles[j] for j in places]
        return cls(Matrix(columns, names, roles, scaling, {}, np.empty(0), {}), screening.needs, standardize)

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
        screening.mark_undetermined(places)
        return {names[j]: screening.unidentified[j] for j in places if j in screening.unidentified}

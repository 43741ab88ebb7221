"""Decide which columns a model keeps, and whether what is left can be estimated."""

from collections.abc import Collection, Sequence
from itertools import islice

from hdiv.arrays import Floats
from hdiv.errors import InputError, listing
from hdiv.prepare.redundancy import ControlSpan, copies, spanned_by_earlier
from hdiv.prepare.request import Needs
from hdiv.prepare.scaling import Scaling


class Screening:
    """The matrix is [outcome, endogenous, controls, instruments], and `roles` gives each column's."""

    def __init__(
        self, matrix: Floats, names: Sequence[str], roles: Sequence[str], scaling: Scaling, needs: Needs
    ) -> None:
        self.matrix, self.names, self.roles, self.scaling, self.needs = matrix, names, roles, scaling, needs
        self.dropped: dict[int, str] = {}
        self.unidentified: dict[int, str] = {}

    def live(self, *roles: str) -> list[int]:
        return [j for role in roles for j, own in enumerate(self.roles) if own == role and j not in self.dropped]

    def run(self, preferred: Collection[str], absorbed_rank: int) -> None:
        """Of two copies, one in `preferred` stays, and else the earlier."""
        if 0 in self.scaling.flat:
            raise InputError(f"The outcome {self.names[0]!r} is {self.scaling.flat[0]}. It needs to vary.")
        for j, reason in self.scaling.flat.items():
            self._drop(j, reason)
        self._drop_copies(preferred)
        if self.needs.full_rank:
            order = self.live("controls", "instruments")
            for j in spanned_by_earlier(self.matrix, order, self.scaling.tolerances):
                self._drop(j, "spanned by earlier columns")
            self._check_rows(absorbed_rank)
        endogenous, first = self.live("endogenous"), self.roles.count("endogenous") + 1
        self.matrix[:, list(self.dropped)] = 0
        span = ControlSpan(self.matrix[:, first : first + self.roles.count("controls")])
        for j in endogenous:
            if (spanning := span.spanning(self.matrix[:, j])) is not None:
                self._drop(j, f"spanned by the controls {listing(self.names[first + c] for c in spanning)}")
                self.unidentified |= {int(first + c): f"it helps to span {self.names[j]!r}" for c in spanning}
        if self.needs.uses_instruments:
            self._check_order_condition(span)

    def _drop(self, j: int, reason: str) -> None:
        self.dropped[j] = reason
        if self.roles[j] == "endogenous":
            self.unidentified[j] = f"it is {'a ' * reason.startswith('copy')}{reason}"

    def _drop_copies(self, preferred: Collection[str]) -> None:
        controls = sorted(self.live("controls"), key=lambda j: self.names[j] not in preferred)
        order = [0, *controls, *self.live("endogenous", "instruments")]
        for j, original in sorted(copies(self.matrix, order, self.scaling.tolerances).items()):
            pair = f"{self.names[j]!r} is a copy of {self.names[original]!r}"
            if original == 0:
                raise InputError(f"{pair}, the outcome. Remove it from {self.roles[j]}.")
            if (self.roles[original], self.roles[j]) == ("endogenous", "instruments"):
                raise InputError(f"The instrument {pair}, which is endogenous. Remove it, or make that a control.")
            self._drop(j, f"copy of {self.names[original]!r}")
            if (self.roles[original], self.roles[j]) == ("controls", "endogenous"):
                self.unidentified[original] = f"the endogenous {self.names[j]!r} is a copy of it"

    def _check_rows(self, absorbed_rank: int) -> None:
        n = len(self.matrix)
        used = absorbed_rank + max(len(self.live("controls", role)) for role in ("endogenous", "instruments"))
        if used >= n:
            raise InputError(
                f"{self.needs.label} needs more rows than columns, and these columns fit all {n} rows exactly. "
                f"Use {self.needs.roomier}, or fewer columns."
            )

    def _check_order_condition(self, span: ControlSpan) -> None:
        endogenous, instruments = self.live("endogenous"), self.live("instruments")
        usable = (j for j in instruments if span.spanning(self.matrix[:, j]) is None)
        if (count := len(list(islice(usable, len(endogenous))))) < len(endogenous):
            lost = [f"{self.names[j]!r} ({why})" for j, why in self.dropped.items() if self.roles[j] == "instruments"]
            causes = f" Dropped: {', '.join(lost[:5])}{', and more' * (len(lost) > 5)}." if lost else ""
            causes += " The controls span the others." if count < len(instruments) else ""
            raise InputError(
                f"{listing(self.names[j] for j in endogenous)} {'is' if len(endogenous) == 1 else 'are'} not "
                f"identified: {len(endogenous)} endogenous regressor{'s' * (len(endogenous) != 1)} but {count} usable "
                f"instrument{'s' * (count != 1)}.{causes} Add instruments, at least one for each endogenous regressor."
            )

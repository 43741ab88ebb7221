"""The stack's smooth learner: a sum of curves in single controls, surfaces in pairs of them, and jumps.

Each term is a few columns with a Gaussian prior, whose size marginal likelihood chooses. Terms enter one at a time,
for as long as one raises that likelihood by more than chance would (after Tipping and Faul 2003). So straight data get
no term at all. The best straight line of the controls counts as one more control, which catches logits and the like.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdiv.arrays import Floats, Ints, divisor
from hdiv.linalg.dummies import Dummies
from hdiv.linalg.projection import NEGLIGIBLE

_MOST_VALUES = 4096
"""A control with more is rounded to so many quantiles."""
_STRAYS = 5
_FAR = 3.0
"""How many times as far from the median a stray lies as all but so many values do."""
_MOST_WAVES = 48
_TAILS = 3.0
"""In standard deviations."""
_FAINT_CURVES = 5
_MOST_FAINT_COLUMNS = 200
_FACTORS = 6
"""A surface is the products of so many functions of each of its two controls."""
_FACTORS_SCREENED = 192
_MOST_PAIRED = 500
_MOST_ROWS_SCREENED = 2**15
_MOST_TERMS = 30
_LEAST_GAIN = 0.1
_JUMPS_CROSSED = 3
"""The latest jumps, by which a new one may be multiplied."""
_LEAST_SIDE = 10
"""The rows on each side of a jump."""
_SIGNALS = np.geomspace(1, 1e7, 29)
"""A term's prior variance, in units of σ²/n."""
_FAINT_SIGNAL = 20.0
"""One that can just be seen, at which candidates are screened."""
_UNDERSMOOTHING = 16.0
"""The final fit shrinks less than prediction would want. Noise in a curve only lengthens an interval, but what
shrinkage leaves of it biases the estimate."""

Lines = Callable[[Floats], Floats]
"""What straight lines leave of some columns, on the training rows. Both are times √weight."""


class Waves(NamedTuple):
    """Functions of one control, with a row for each of its values. Each set is orthogonal, with total variance 1."""

    codes: Ints
    """Each row's value, by rank."""
    line: Floats
    curves: Floats
    """Net of the line."""
    factors: Floats

    @classmethod
    def of(cls, control: Floats) -> "Waves":
        """From the control, its square, and cosines of its rank whose priors fall with their frequency."""
        control = _without_strays(control)
        values, codes, counts = np.unique(control, return_inverse=True, return_counts=True)
        if len(values) > _MOST_VALUES:
            bins = (np.cumsum(counts) - counts / 2) * _MOST_VALUES // len(control)
            codes = np.unique(bins, return_inverse=True)[1][codes]
            counts = np.bincount(codes)
            values = np.bincount(codes, control) / counts
        masses = counts / len(control)

        def standardised(column: Floats) -> Floats:
            centred = column - masses @ column
            return centred / max(float(masses @ centred**2) ** 0.5, NEGLIGIBLE)

        def components(columns: Floats) -> Floats:
            variances, vectors = np.linalg.eigh(columns.T @ (masses[:, None] * columns))
            is_live = variances > NEGLIGIBLE
            return columns @ vectors[:, is_live][:, ::-1] / np.sqrt(variances[is_live].sum() or 1)

        line = standardised(values)
        frequencies = np.arange(1, min(2 * np.cbrt(len(control)), _MOST_WAVES, len(values)))
        ranks = np.cumsum(masses) - masses / 2
        # Ranks resolve the crowded values. Their mean with the values themselves resolves the tails too.
        positions = (ranks + line.clip(-_TAILS, _TAILS) / (2 * _TAILS) + 0.5) / 2
        waves = np.cos(np.pi * np.outer(positions, frequencies)) / frequencies**1.5
        columns = np.column_stack([line, standardised(line**2) / 3, waves - masses @ waves])
        net = columns - np.outer(line, masses * line @ columns)
        return cls(codes, line, components(net), components(columns)[:, :_FACTORS])


def _without_strays(control: Floats) -> Floats:
    """A few values far beyond all others, such as a miscoded 9999, are drawn in. A curve would explode there."""
    share = min(_STRAYS / len(control), 0.1)
    low, middle, high = np.quantile(control, [share, 0.5, 1 - share])
    reach = _FAR * max(high - middle, middle - low)
    near = control[np.abs(control - middle) <= reach]
    return control.clip(near.min(), near.max())


@dataclass(frozen=True)
class Bend:
    control: int

    def columns(self, bases: list[Waves], rows: Ints) -> Floats:
        basis = bases[self.control]
        return basis.curves[basis.codes[rows]]


@dataclass(frozen=True)
class FaintBends:
    """The smoothest curves of every control, under one prior. Together they can show where none does alone."""

    each: int

    def columns(self, bases: list[Waves], rows: Ints) -> Floats:
        return np.hstack([basis.curves[basis.codes[rows], : self.each] for basis in bases])


@dataclass(frozen=True)
class Surface:
    first: int
    second: int

    def columns(self, bases: list[Waves], rows: Ints) -> Floats:
        first, second = (bases[j].factors[bases[j].codes[rows]] for j in (self.first, self.second))
        return (first[:, :, None] * second[:, None, :]).reshape(len(rows), -1)


@dataclass(frozen=True)
class Jump:
    control: int
    after: int
    times: "Jump | None" = None
    """An earlier jump, on whose two sides this one differs."""

    def columns(self, bases: list[Waves], rows: Ints) -> Floats:
        sides = np.where(bases[self.control].codes[rows, None] > self.after, 1.0, -1.0)
        return sides if self.times is None else sides * self.times.columns(bases, rows)


SplineTerm = Bend | FaintBends | Surface | Jump


@dataclass(frozen=True)
class Splines:
    """On one fold's training rows, for any variable."""

    features: Floats
    """Standardised, for all rows. The bases may see the held-out rows' controls, but no variable's values."""
    bases: list[Waves]
    train: Ints
    root: Floats
    """√weight, of the training rows."""
    lines: Lines
    clusters: Ints | None
    """Of the training rows."""

    def predict(self, variable: Floats) -> Floats:
        """What a variable of the training rows has beyond straight lines, for every row."""
        every = np.arange(len(self.features))
        target = self.lines((self.root * variable)[:, None])[:, 0]
        if np.linalg.norm(target) <= NEGLIGIBLE * np.linalg.norm(self.root * variable):
            return np.zeros(len(every))
        bases = [*self.bases, *self._index(variable)]
        decorrelated = self._decorrelation(target)
        model = _Growing(decorrelated(target[:, None])[:, 0], self.clusters)
        terms: dict[SplineTerm, float] = {}

        def add_best(candidates: Iterable[tuple[SplineTerm, float]]) -> bool:
            offers = []
            for term, odds in candidates:
                net = decorrelated(self.lines(self.root[:, None] * term.columns(bases, self.train)))
                gain, scale = model.gain(net)
                if gain > max(1 + np.log(odds), _LEAST_GAIN):
                    offers.append((gain - np.log(odds), scale, term, net))
            if offers:
                _, scale, term, net = max(offers, key=lambda offer: offer[0])
                terms[term] = scale
                model.add(scale * net)
            return bool(offers)

        while len(terms) < _MOST_TERMS and 2 * model.width < len(target):
            # The faint curves come last, or their one prior would stand in for that of a clear curve.
            if not (add_best(self._shortlist(bases, model.residuals, terms)) or add_best(self._faint(bases, terms))):
                break
        prediction = np.zeros(len(every))
        for (term, scale), coefficients in zip(terms.items(), model.coefficients(), strict=True):
            prediction += term.columns(bases, every) @ (scale * coefficients)
        return prediction

    def _decorrelation(self, target: Floats) -> Callable[[Floats], Floats]:
        """GLS for shocks to clusters, of the size that the target shows. A curve is clearest within clusters."""
        if self.clusters is None:
            return np.asarray
        clusters = Dummies(self.clusters, self.root, int(self.clusters.max()) + 1)
        masses = clusters.squares()
        between = (clusters.sums(target[:, None])[:, 0] ** 2 / divisor(masses)).sum()
        count = np.count_nonzero(masses)
        within = (target @ target - between) / max(len(target) - count, 1)
        if count == len(target) or not NEGLIGIBLE * between < count * within < between:
            return np.asarray
        ratio = (between / within - count) / masses.sum()
        shares = (1 - 1 / np.sqrt(1 + ratio * masses)) / divisor(masses)
        return lambda values: values - clusters.times(shares[:, None] * clusters.sums(values))

    def _index(self, variable: Floats) -> list[Waves]:
        """The variable's best straight line, where there are rows enough to find it."""
        if not 1 < self.features.shape[1] <= min(len(self.train) // 5, _MOST_PAIRED):
            return []
        design = self.root[:, None] * np.column_stack([np.ones(len(self.train)), self.features[self.train]])
        slopes = np.linalg.lstsq(design.T @ design, design.T @ (self.root * variable), NEGLIGIBLE)[0][1:]
        index = self.features @ (slopes / divisor(np.linalg.norm(slopes)))
        # Rows with equal controls must tie, whatever the rounding.
        return [Waves.of(index.round(9))]

    def _shortlist(
        self, bases: list[Waves], residuals: Floats, taken: dict[SplineTerm, float]
    ) -> Iterator[tuple[SplineTerm, float]]:
        """The likeliest new term of each kind, by a rough score, with the odds against it."""
        scores = self.root * residuals / np.sqrt(residuals @ residuals)
        bending = [(j, basis) for j, basis in enumerate(bases) if basis.curves.size]
        curves: dict[SplineTerm, float] = {}
        for j, basis in bending:
            sums, masses = self._by_value(basis, scores), self._by_value(basis, None) / len(scores)
            curves[Bend(j)] = _rough_gains(sums @ basis.curves, masses @ basis.curves**2).sum()
        # The more controls are known to bend, the likelier is the next (Scott and Berger 2010).
        bent = sum(isinstance(term, Bend) for term in taken)
        kinds = [(curves, (len(bases) - bent) / (1 + bent)), (self._surfaces(scores, len(taken)), len(bases) ** 2 // 2)]
        for earlier in (None, *[term for term in taken if isinstance(term, Jump)][-_JUMPS_CROSSED:]):
            crossed = scores
            if earlier is not None:
                sides = earlier.columns(bases, self.train)[:, 0]
                crossed = scores * (sides - sides.mean())
            places = [(j, *self._best_jump(basis, crossed)) for j, basis in bending]
            kinds.append(({Jump(j, after, earlier): size for j, after, size in places}, len(bases) * _MOST_WAVES))
        for candidates, odds in kinds:
            if new := [term for term in candidates if term not in taken]:
                yield max(new, key=candidates.__getitem__), odds

    def _faint(self, bases: list[Waves], taken: dict[SplineTerm, float]) -> Iterator[tuple[SplineTerm, float]]:
        bending = sum(basis.curves.size > 0 for basis in bases)
        each = min(min(_MOST_FAINT_COLUMNS, len(self.train) // 4) // max(bending, 1), _FAINT_CURVES)
        if bending > 2 and each and FaintBends(each) not in taken:
            yield FaintBends(each), 1 / 2

    def _best_jump(self, basis: Waves, scores: Floats) -> tuple[int, float]:
        """Where it is, and its squared t statistic beside the control's own line."""
        masses = self._by_value(basis, None) / len(scores)
        below = np.cumsum(masses)
        variances = below * (1 - below) - np.cumsum(masses * (basis.line - masses @ basis.line)) ** 2
        has_sides = np.minimum(below, 1 - below) * len(scores) > _LEAST_SIDE - 0.5
        sizes = np.cumsum(self._by_value(basis, scores)) ** 2 / divisor(variances * has_sides)
        return int(sizes.argmax()), sizes.max()

    def _by_value(self, basis: Waves, values: Floats | None) -> Floats:
        return np.bincount(basis.codes[self.train], values, len(basis.line))

    def _surfaces(self, scores: Floats, taken: int) -> dict[SplineTerm, float]:
        """The best pairs, of which at least one is not yet taken."""
        count = len(self.bases)
        if not 1 < count <= _MOST_PAIRED:
            return {}
        rows, factors = self._screened
        sums = factors.T @ (scores[rows, None] * factors) * np.sqrt(len(scores) / len(factors))
        variances = (factors**2).mean(axis=0)
        gains = _rough_gains(sums, np.outer(variances, variances)).reshape(count, -1, count, len(sums) // count)
        first, second = np.triu_indices(count, 1)
        by_pair = gains.sum(axis=(1, 3))[first, second]
        return {Surface(first[k], second[k]): by_pair[k] for k in np.argsort(-by_pair)[: taken + 1]}

    @cached_property
    def _screened(self) -> tuple[slice, Floats]:
        """Some of the training rows, and on them the first few factors of each control."""
        rows = slice(None, None, -(-len(self.train) // _MOST_ROWS_SCREENED))
        width = int(np.clip(_FACTORS_SCREENED // len(self.bases), 1, _FACTORS))
        factors = np.zeros((len(self.train[rows]), len(self.bases), width))
        for j, basis in enumerate(self.bases):
            own = basis.factors[basis.codes[self.train[rows]], :width]
            factors[:, j, : own.shape[1]] = own
        return rows, factors.reshape(len(factors), -1)


def _rough_gains(t_sums: Floats, variances: Floats) -> Floats:
    """Twice what orthogonal columns add to the log likelihood, from their products with residuals of length 1."""
    return t_sums**2 * _FAINT_SIGNAL / (1 + _FAINT_SIGNAL * variances) - np.log1p(_FAINT_SIGNAL * variances)


class _Growing:
    """A ridge regression with penalty 1, whose columns are scaled by their priors."""

    def __init__(self, target: Floats, clusters: Ints | None) -> None:
        self.target = self.residuals = target
        self._clusters = clusters
        self._terms: list[Floats] = []
        self._root = np.empty((len(target), 0))
        """R, where I − RRᵀ is the inverse of the target's covariance under the priors."""

    @property
    def width(self) -> int:
        return self._root.shape[1]

    def gain(self, columns: Floats) -> tuple[float, float]:
        """The most that a term can add to the log marginal likelihood, and the prior's scale at which it does."""
        rows, overlap = len(columns), self._root.T @ columns
        sizes, vectors = np.linalg.eigh(columns.T @ columns - overlap.T @ overlap)
        sizes, sums = sizes.clip(0), self.residuals @ columns @ vectors
        priors = _SIGNALS[:, None] / rows
        shrunk = sums * priors / (1 + priors * sizes)
        explained = (shrunk @ sums / (self.target @ self.residuals)).clip(0, 1 - NEGLIGIBLE)
        fits, costs = -rows * np.log1p(-explained) / 2, np.log1p(priors * sizes).sum(axis=1) / 2
        left = self.residuals - self._whitened(columns @ (vectors @ shrunk[(fits - costs).argmax()]))
        gains = fits / self._design_effect(columns, left) - costs
        return float(gains.max()), float(np.sqrt(priors[gains.argmax(), 0]))

    def add(self, columns: Floats) -> None:
        new = self._whitened(columns)
        sizes, vectors = np.linalg.eigh(columns.T @ new)
        self._root = np.hstack([self._root, new @ (vectors / np.sqrt(1 + sizes.clip(0)))])
        self._terms.append(columns)
        self.residuals = self._whitened(self.target)

    def coefficients(self) -> list[Floats]:
        """Of each term."""
        if not self._terms:
            return []
        columns = np.hstack(self._terms)
        gram = columns.T @ columns + np.eye(self.width) / _UNDERSMOOTHING
        ends = np.cumsum([term.shape[1] for term in self._terms])
        return np.split(np.linalg.solve(gram, self.target @ columns), ends[:-1])

    def _whitened(self, values: Floats) -> Floats:
        return values - self._root @ (self._root.T @ values)

    def _design_effect(self, columns: Floats, errors: Floats) -> float:
        """How much more a term fits by chance where errors are clustered or unequal (after Rao and Scott 1981)."""
        scores = columns * errors[:, None]
        if self._clusters is not None:
            scores = np.array([np.bincount(self._clusters, column) for column in scores.T])
        return max(float((scores**2).sum() / divisor((columns**2).sum() * (errors**2).mean())), 1.0)

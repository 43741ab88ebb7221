"""How more controls than can be kept act on a variable: a few are large, and the rest are faint effects drawn alike.

The variable is x = W_S·γ + W·δ + ε, with the entries of δ independent and of mean 0. Along the eigenvectors of the
kernel K = WWᵀ, whose eigenvalues k are scaled to a mean of 1, its variance is then σ²(1 + λk), so that Ω = I + λK is
diagonal there. λ is called the ratio.

Factors that the controls share lie along the leading eigenvectors, and their effects are not like the rest. So the
leading tenth is removed outright, and K is scaled on what is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdiv.arrays import NONE, Floats, Ints, divisor, positive
from hdiv.linalg.projection import NEGLIGIBLE
from hdiv.linalg.rank import whitener

_LEADING_SHARE = 0.1
_ROUNDING = 1e-12
"""Of the largest eigenvalue."""
_TIED_WITHIN = 1e-8
RATIOS = np.r_[0, np.geomspace(0.03, 1000, 24)]
_EQUALLY_LIKELY = 1e-6
"""A gap in deviance within which the smaller ratio is taken."""
_LEAST_DOF = 2
_LARGEST_SHARE = 0.8
"""Of the rows. Nothing is added to a larger model, whose few residuals would let chance stand out."""


@dataclass(frozen=True)
class Spectrum:
    vectors: Floats
    """The orthonormal directions that are not removed, as columns."""
    values: Floats
    loadings: Floats
    """The controls along `vectors`. Their kernel is the diagonal matrix of `values`."""
    leading: Floats
    leading_loadings: Floats
    rows_left: int
    """The rows, less the absorbed effects and the directions that are removed."""
    own: Ints
    """Controls that are left out of K, since they stand for the variable that it is to explain."""
    held: Floats
    """Columns along `vectors` that every fit must hold fixed."""

    @classmethod
    def of(cls, W: Floats, absorbed: int, kept: int) -> "Spectrum":
        """For controls that are net of effects of rank `absorbed`, and of which `kept` will be fitted in full."""
        lengths = np.linalg.norm(W, axis=0)
        unit = W / divisor(lengths)
        values, vectors = _eigenpairs(unit)
        # Tied eigenvectors come in any order, so they stay together.
        first_left = values[int(_LEADING_SHARE * max(len(values) - kept, 0))]
        count = int((values > first_left * (1 + _TIED_WITHIN)).sum())
        rows_left = len(W) - absorbed - count
        mean = values[count:].sum() / rows_left
        loadings = vectors.T @ unit
        loadings[count:] *= np.linalg.norm(loadings[count:], axis=0) > NEGLIGIBLE
        loadings /= np.sqrt(mean)
        return cls(
            vectors=vectors[:, count:],
            values=values[count:] / mean,
            loadings=loadings[count:],
            leading=vectors[:, :count],
            leading_loadings=loadings[:count],
            rows_left=rows_left,
            own=NONE,
            held=loadings[count:, :0],
        )

    def without(self, own: Ints) -> "Spectrum":
        """For a control that is itself a target, which must have no part in what is removed.

        Each leading direction is a sum of controls. The few combinations in which the `own` ones appear come back
        among the `vectors`, as the last, and are held fixed without them.
        """
        values = (self.leading_loadings**2).sum(axis=1)
        parts = self.leading_loadings[:, own] / values[:, None]
        back = parts @ whitener(parts.T @ parts)
        back_values, rotation = np.linalg.eigh(back.T * values @ back)
        back = back @ rotation
        loadings = np.vstack([self.loadings, back.T @ self.leading_loadings])
        return replace(
            self,
            vectors=np.hstack([self.vectors, self.leading @ back]),
            values=np.r_[self.values, back_values],
            loadings=loadings,
            leading=self.leading - self.leading @ back @ back.T,
            rows_left=self.rows_left + len(back_values),
            own=own,
            held=np.eye(len(loadings), len(back_values), -len(self.values)) - loadings[:, own] @ parts.T @ back,
        )

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Its coordinates along `vectors`, and its part that no control explains."""
        along = self.vectors.T @ x
        return along, x - self.vectors @ along - self.leading @ (self.leading.T @ x)

    def carried_over(self, prediction: Floats) -> Floats:
        """A sum of controls from before `without`, less the own controls' part in it."""
        padded = np.pad(prediction, (0, len(self.values) - len(prediction)))
        return self.kernel(padded[:, None] / self.values[:, None])[:, 0]

    def columns(self, controls: Ints, others: Sequence[Floats]) -> Floats:
        """All that a fit on some controls and other columns holds fixed."""
        return np.column_stack([self.held, self.loadings[:, controls], *others])

    def kernel(self, along: Floats) -> Floats:
        """K times some columns. One that only the own controls reach gives exactly 0."""
        whole = self.values[:, None] * along
        others = whole - self._own @ (self._own.T @ along)
        return others * (np.linalg.norm(others, axis=0) > NEGLIGIBLE * np.linalg.norm(whole, axis=0))

    def precision(self, along: Floats, ratios: Floats) -> Floats:
        """Ω⁻¹ times some columns, at each ratio. Woodbury's identity takes the own controls out of K."""
        variances = (1 + ratios[:, None] * self.values)[..., None]
        weighted, own = along / variances, self._own / variances
        if own.size:
            weighted += ratios[:, None, None] * own @ np.linalg.solve(self._capacitance(ratios), own.mT @ along)
        return weighted

    def weighted_squares(self, ratio: float) -> Floats:
        """wᵀΩ⁻¹w for each control."""
        shares = 1 / (1 + ratio * self.values)
        with_own = self._own.T * shares @ self.loadings
        gained = ratio * np.linalg.solve(self._capacitance(np.array([ratio]))[0], with_own) * with_own
        return shares @ self._squared_loadings + gained.sum(axis=0)

    def log_determinants(self, ratios: Floats) -> Floats:
        """log det Ω at each ratio."""
        return np.log1p(ratios[:, None] * self.values).sum(axis=1) + np.linalg.slogdet(self._capacitance(ratios))[1]

    def _capacitance(self, ratios: Floats) -> Floats:
        """I − λOᵀdiag(1 + λk)⁻¹O at each ratio, for the own controls O."""
        shares = ratios[:, None] / (1 + ratios[:, None] * self.values)
        return np.eye(len(self.own)) - self._own.T @ (shares[..., None] * self._own)

    @cached_property
    def _own(self) -> Floats:
        return self.loadings[:, self.own]

    @cached_property
    def _squared_loadings(self) -> Floats:
        return self.loadings**2


def _eigenpairs(W: Floats) -> tuple[Floats, Floats]:
    """Those of WWᵀ that are not 0, the largest first."""
    if W.shape[0] <= W.shape[1]:
        values, vectors = np.linalg.eigh(W @ W.T)
        values, vectors = values[::-1], vectors[:, ::-1]
    else:
        vectors, roots, _ = np.linalg.svd(W, full_matrices=False)
        values = roots**2
    is_live = values > _ROUNDING * values[0]
    return values[is_live], vectors[:, is_live]


@dataclass(frozen=True)
class Effects:
    """What the controls do to one variable."""

    large: Ints
    ratio: float
    evidence: float
    """The root of the likelihood ratio statistic for any faint effects. With none, it is like a normal cut at 0."""
    prediction: Floats
    """The ridge prediction of the faint effects' sum, along the spectrum's vectors. It has length 1, or is 0."""
    doubts: Floats
    """How the prediction differs at each other ratio, times the root of that ratio's share of the likelihood."""


def effects_on(x: Floats, spectrum: Spectrum, start: Ints, given: Ints, predictions: Sequence[Floats] = ()) -> Effects:
    """Drop the controls in `start` that do not stand out from the faint effects, and add others that do.

    One stands out if its t statistic by generalised least squares passes √(2 log 2p). A laxer rule would bias the
    estimate, since what it leaves would no longer be like a random draw. The search must start from a Lasso's
    selection: many large effects look faint while none of them is fitted.

    Args:
        given: Controls that count as large whatever their t statistic.
        predictions: More columns to fit in full.
    """
    threshold = 2 * np.log(2 * spectrum.loadings.shape[1])
    held = spectrum.columns(given, predictions)
    large = np.setdiff1d(start, np.r_[given, spectrum.own])
    if held.shape[1] + len(large) + _LEAST_DOF > spectrum.rows_left:
        large = NONE
    tried = list(spectrum.own)
    while True:
        fit = _Fit(x, spectrum, held, large)
        large, inside, outside = fit.large, fit.squared_t_of_large(), fit.squared_t_of_others()
        outside[tried] = 0
        # Adding comes first, since a large control that is missing makes the others look fainter than they are.
        if outside.max() >= threshold and held.shape[1] + len(large) < _LARGEST_SHARE * spectrum.rows_left:
            tried.append(outside.argmax())
            large = np.append(large, tried[-1])
        elif inside.min(initial=np.inf) < threshold:
            large = np.delete(large, inside.argmin())
        else:
            return fit.effects(np.union1d(given, large))


def jointly(X: Floats, spectrum: Spectrum, each: Sequence[Effects]) -> list[Effects]:
    """The effects on several variables, given those on `each`, for combinations whose faint effects are uncorrelated.

    Variables that share faint effects reveal them better together than alone. The combinations diagonalise both XᵀKX
    and XᵀX, net of all the large controls.
    """
    if len(each) < 2:
        return list(each)
    large = np.unique(np.concatenate([effects.large for effects in each]))
    held = spectrum.columns(large, ())
    basis = held @ whitener(held.T @ held)
    along, outside = spectrum.split(X)
    along -= basis @ (basis.T @ along)
    gram = along.T @ along + outside.T @ outside
    varies = gram.diagonal() > NEGLIGIBLE**2 * (X**2).sum(axis=0)
    white = whitener(gram * np.outer(varies, varies))
    rotation = np.linalg.eigh(white.T @ along.T @ spectrum.kernel(along) @ white)[1]
    return [_Fit(x, spectrum, held, NONE).effects(large) for x in (X @ white @ rotation).T] or list(each)


class _Fit:
    """Generalised least squares of x on some columns, at the ratio that restricted maximum likelihood gives."""

    def __init__(self, x: Floats, spectrum: Spectrum, held: Floats, large: Ints) -> None:
        self._spectrum = spectrum
        columns = np.hstack([held, spectrum.loadings[:, large]])
        transform = whitener(columns.T @ columns)
        is_used = transform[held.shape[1] :].any(axis=1)
        self.large = large[is_used]
        self._of_large = transform[held.shape[1] :][is_used]
        basis = columns @ transform
        self._dof = max(spectrum.rows_left - basis.shape[1], _LEAST_DOF)
        self._least_error = positive(NEGLIGIBLE**2 * (x @ x))

        along, outside = spectrum.split(x)
        # Taking out a first fit changes no likelihood, and keeps the digits that large effects would take.
        first_fit = basis.T @ along
        variables = np.column_stack([basis, along - basis @ first_fit])
        weighted = spectrum.precision(variables, RATIOS)
        products = variables.T @ weighted
        grams, crosses = products[:, :-1, :-1], products[:, :-1, -1]
        slopes = np.linalg.solve(grams, crosses[..., None])[..., 0]
        errors = np.maximum(products[:, -1, -1] - (slopes * crosses).sum(axis=1) + outside @ outside, self._least_error)
        deviances = self._dof * np.log(errors) + spectrum.log_determinants(RATIOS) + np.linalg.slogdet(grams)[1]

        # Where the columns that are fitted span all the controls, the likelihood is flat, and rounding must not choose.
        self._best = best = int(np.argmax(deviances <= deviances.min() + _EQUALLY_LIKELY))
        self._deviances = deviances - deviances[best]
        self._error = errors[best]
        self._inverse = np.linalg.inv(grams[best])
        self._coefficients = self._of_large @ (first_fit + slopes[best])
        self._weighted_basis = weighted[best, :, :-1]
        self._weighted_residuals = weighted[..., -1] - (weighted[..., :-1] @ slopes[..., None])[..., 0]
        """Ω⁻¹(x − fit), with a row for each ratio."""

    def squared_t_of_large(self) -> Floats:
        variances = (self._of_large @ self._inverse * self._of_large).sum(axis=1)
        return self._coefficients**2 / variances / self._error * self._dof

    def squared_t_of_others(self) -> Floats:
        """What each control's would be, were it added. 0 for one that adds nothing."""
        loadings = self._spectrum.loadings
        sizes = self._spectrum.weighted_squares(RATIOS[self._best])
        overlap = self._weighted_basis.T @ loadings
        left = sizes - (self._inverse @ overlap * overlap).sum(axis=0)
        gains = (self._weighted_residuals[self._best] @ loadings) ** 2 / np.where(left > 1e-8 * sizes, left, np.inf)
        return gains / np.maximum(self._error - gains, self._least_error) * (self._dof - 1)

    def effects(self, large: Ints) -> Effects:
        """The prediction is in proportion to KΩ⁻¹(x − fit), which has a direction even where the ratio is 0."""
        predictions = self._spectrum.kernel(self._weighted_residuals.T)
        lengths = np.linalg.norm(predictions, axis=0)
        predictions /= np.where((lengths * (1 + RATIOS)) ** 2 > self._least_error, lengths, np.inf)
        likelihoods = np.exp(-self._deviances / 2)
        return Effects(
            large=large,
            ratio=float(RATIOS[self._best]),
            evidence=float(np.sqrt(self._deviances[0])),
            prediction=predictions[:, self._best],
            doubts=(predictions - predictions[:, [self._best]]) * np.sqrt(likelihoods / likelihoods.sum()),
        )

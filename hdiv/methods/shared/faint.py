"""How more controls than can be kept act on a variable: a few are large, and the rest are faint effects drawn alike.

The variable is x = W_S·γ + W·δ + ε, with the entries of δ independent and of mean 0. Along the eigenvectors of
K = WWᵀ, whose eigenvalues k are scaled to a mean of 1, its variance is then σ²(1 + λk). λ is called the ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import NONE, Floats, Ints
from hdiv.methods.shared.spectrum import Spectrum
from hdiv.solve.projection import NEGLIGIBLE
from hdiv.solve.rank import whitener

RATIOS = np.r_[0, np.geomspace(0.03, 1000, 24)]
_LEAST_DOF = 2
_LARGEST_SHARE = 0.8
"""Of the rows. Nothing is added to a larger model, whose few residuals would let chance stand out."""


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
        self._least_error = NEGLIGIBLE**2 * (x @ x) + 1e-300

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

        self._best = best = int(deviances.argmin())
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

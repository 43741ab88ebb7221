"""How more controls than can be kept act on a variable: a few are large, and the rest are faint effects drawn alike.

The variable is x = W_S·γ + W·δ + ε, with the entries of δ independent and of mean 0. Along the eigenvectors of
K = WWᵀ, whose eigenvalues k are scaled to a mean of 1, its variance is then σ²(1 + λk). λ is called the ratio.

Factors that the controls share lie along the leading eigenvectors, and their effects are not like the rest. So the
leading tenth is removed outright.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdiv.arrays import NONE, Floats, Ints
from hdiv.solve.projection import NEGLIGIBLE
from hdiv.solve.rank import whitener

RATIOS = np.r_[0, np.geomspace(0.03, 1000, 24)]
_LEADING_SHARE = 0.1
_ROUNDING = 1e-12
"""Of the largest eigenvalue."""
_TIED_WITHIN = 1e-8
_LEAST_DOF = 2


@dataclass(frozen=True)
class Effects:
    """What the controls do to one variable."""

    large: Ints
    ratio: float
    evidence: float
    """The root of the likelihood ratio statistic for any faint effects. With none, it is like a normal cut at 0."""
    prediction: Floats
    """The ridge prediction of the faint effects' sum, along `Spectrum.vectors`. It has length 1, or is 0."""


class Spectrum:
    """The eigenvectors of K, for controls W from which effects of rank `absorbed` are already removed."""

    def __init__(self, W: Floats, absorbed: int) -> None:
        lengths = np.linalg.norm(W, axis=0)
        unit = W / np.where(lengths > 0, lengths, np.inf)
        values, vectors = _eigenpairs(unit)
        # Tied eigenvectors come in any order, so they stay together.
        is_leading = values > values[int(_LEADING_SHARE * len(values))] * (1 + _TIED_WITHIN)
        self.leading = vectors[:, is_leading]
        self.vectors = vectors[:, ~is_leading]
        self.rows_left = len(W) - absorbed - self.leading.shape[1]
        mean = values[~is_leading].sum() / self.rows_left
        self.values = values[~is_leading] / mean
        self.loadings = self.vectors.T @ unit / np.sqrt(mean)
        """The controls along `vectors`, scaled so that their kernel is the diagonal matrix of `values`."""
        self.loadings *= (self.loadings**2).sum(axis=0) * mean > NEGLIGIBLE**2
        self.squared_loadings = self.loadings**2

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Its coordinates along `vectors`, and its part that no control explains."""
        along = self.vectors.T @ x
        return along, x - self.vectors @ along - self.leading @ (self.leading.T @ x)

    def effects(
        self, x: Floats, start: Ints, given: Ints = NONE, predictions: Sequence[Floats] = (), own: Ints = NONE
    ) -> Effects:
        """Drop the controls in `start` that do not stand out from the faint effects, and add others that do.

        One stands out if its t statistic by generalised least squares passes √(2 log 2p). A laxer rule would bias the
        estimate, since what it leaves would no longer be like a random draw. The search must start from a Lasso's
        selection: many large effects look faint while none of them is fitted.

        Args:
            given: Controls that count as large whatever their t statistic.
            predictions: More columns to fit in full, along `vectors`.
            own: Controls that stand for x itself, and so are no part of what explains it.
        """
        threshold = 2 * np.log(2 * self.loadings.shape[1])
        held = np.column_stack([self.loadings[:, given], *predictions])
        large = np.setdiff1d(start, own)
        if len(np.union1d(large, given)) + len(predictions) + _LEAST_DOF > self.rows_left:
            large = NONE
        tried = list(own)
        while True:
            fit = _Fit(self, x, held, large, own)
            large, inside = fit.large, fit.squared_t_of_large()
            if inside.min(initial=np.inf) < threshold:
                large = np.delete(large, inside.argmin())
                continue
            outside = fit.squared_t_of_others()
            outside[tried] = 0
            if outside.max() < threshold:
                return Effects(np.union1d(given, large), fit.ratio, fit.evidence, fit.prediction())
            tried.append(outside.argmax())
            large = np.append(large, tried[-1])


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


class _Fit:
    """Generalised least squares of x on some columns, at the ratio that restricted maximum likelihood gives."""

    def __init__(self, spectrum: Spectrum, x: Floats, held: Floats, large: Ints, own: Ints) -> None:
        self._spectrum = spectrum
        self._own = spectrum.loadings[:, own]
        columns = np.hstack([held, spectrum.loadings[:, large]])
        transform = whitener(columns.T @ columns)
        is_used = transform[held.shape[1] :].any(axis=1)
        self.large = large[is_used]
        basis = columns @ transform
        self._dof = max(spectrum.rows_left - basis.shape[1], _LEAST_DOF)

        along, outside = spectrum.split(x)
        # This changes no likelihood, and keeps the digits that large effects would take.
        along = along - basis @ (basis.T @ along)
        variables = np.column_stack([basis, along])
        grams = variables.T @ self._precision(variables, RATIOS)
        slopes = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[..., 0]
        errors = grams[:, -1, -1] - (slopes * grams[:, :-1, -1]).sum(axis=1) + outside @ outside
        self._least_error = NEGLIGIBLE**2 * (x @ x) + 1e-300
        errors = np.maximum(errors, self._least_error)
        deviances = self._dof * np.log(errors) + self._log_determinants() + np.linalg.slogdet(grams[:, :-1, :-1])[1]

        best = int(deviances.argmin())
        self.ratio = float(RATIOS[best])
        self.evidence = float(np.sqrt(deviances[0] - deviances[best]))
        self._error = errors[best]
        self._inverse = np.linalg.inv(grams[best, :-1, :-1])
        weighted = self._precision(variables, RATIOS[[best]])[0]
        self._weighted_basis = weighted[:, :-1]
        self._residuals = weighted @ np.r_[-slopes[best], 1]
        """Ω⁻¹(x − fit)."""
        self._of_large = transform[held.shape[1] :][is_used]
        self._coefficients = self._of_large @ (slopes[best] + basis.T @ spectrum.split(x)[0])

    def squared_t_of_large(self) -> Floats:
        variances = (self._of_large @ self._inverse * self._of_large).sum(axis=1)
        return self._coefficients**2 / variances / self._error * self._dof

    def squared_t_of_others(self) -> Floats:
        """What each control's would be, were it added. 0 for one that adds nothing."""
        loadings, variances = self._spectrum.loadings, 1 + self.ratio * self._spectrum.values
        with_own = (self._own / variances[:, None]).T @ loadings
        sizes = (1 / variances) @ self._spectrum.squared_loadings
        sizes += (self.ratio * np.linalg.solve(self._capacitance(np.array([self.ratio]))[0], with_own) * with_own).sum(0)
        overlap = self._weighted_basis.T @ loadings
        left = sizes - (self._inverse @ overlap * overlap).sum(axis=0)
        gains = (self._residuals @ loadings) ** 2 / np.where(left > 1e-8 * sizes, left, np.inf)
        return gains / np.maximum(self._error - gains, self._least_error) * (self._dof - 1)

    def prediction(self) -> Floats:
        """In proportion to KΩ⁻¹(x − fit), which has a direction even where the ratio is 0."""
        predicted = self._spectrum.values * self._residuals - self._own @ (self._own.T @ self._residuals)
        length = np.linalg.norm(predicted)
        return predicted / length if length**2 > self._least_error / (1 + self.ratio) ** 2 else 0 * predicted

    def _precision(self, values: Floats, ratios: Floats) -> Floats:
        """Ω⁻¹ times the values at each ratio, for Ω = diag(1 + λk) − λOOᵀ and O the own controls (Woodbury)."""
        variances = (1 + ratios[:, None] * self._spectrum.values)[..., None]
        weighted, own = values / variances, self._own / variances
        if not own.size:
            return weighted
        return weighted + ratios[:, None, None] * own @ np.linalg.solve(self._capacitance(ratios), own.mT @ values)

    def _capacitance(self, ratios: Floats) -> Floats:
        """I − λOᵀdiag(1 + λk)⁻¹O."""
        shares = ratios[:, None] / (1 + ratios[:, None] * self._spectrum.values)
        return np.eye(self._own.shape[1]) - self._own.T @ (shares[..., None] * self._own)

    def _log_determinants(self) -> Floats:
        """log det Ω at each ratio."""
        whole = np.log1p(RATIOS[:, None] * self._spectrum.values).sum(axis=1)
        return whole + np.linalg.slogdet(self._capacitance(RATIOS))[1]

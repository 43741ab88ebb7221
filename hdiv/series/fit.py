"""`hdiv.fit_series`: y = g(endogenous) + controls·β + u, with g approximated by a series."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from hdiv.errors import InputError
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec
from hdiv.pipeline.job import Progress
from hdiv.pipeline.store import open_store
from hdiv.pipeline.threads import single_threaded_blas
from hdiv.report.progress import progress_bar
from hdiv.series.bases import LADDERS, LEAST_TERMS
from hdiv.series.curve import Adaptation, SeriesResult
from hdiv.series.model import Expansion, SeriesModel
from hdiv.series.size import choose, guards, has_unchecked_slope, supported_fits
from hdiv.series.two_stage import TwoStage, level_of
from hdiv.validation import one_of, whole_number

Fitter = Callable[[Expansion], Result]
MOST_TERMS = 1000


def fit_series(
    data: Any,
    formula: str | None = None,
    *,
    basis: str = "bspline",
    terms: int | None = None,
    instrument_terms: int | None = None,
    n_jobs: int | None = -1,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
    **settings: Any,
) -> SeriesResult:
    """Estimate the curve g of the one endogenous variable, in y = g(d) + controls·β + u.

    Args:
        basis: "bspline" (cubic, with knots at quantiles), "polynomial" or "wavelet" (Cohen-Daubechies-Vial).
        terms: How many, besides the constant. By default the fewest whose curve agrees with that of every larger
            size that the instruments support, and the uniform band allows for the choice.
        instrument_terms: How many of `basis` for each instrument. By default a single instrument gets two more than
            a given `terms`, and quartic splines with four times the curve's segments when the size is chosen.
        n_jobs, cache, progress, settings: As in `hdiv.fit`, but without `targets`.

    Returns:
        The curve and its derivative, with pointwise and uniform bands.

    Examples:
        >>> import hdiv, numpy as np, pandas as pd
        >>> z, u = np.random.default_rng(0).standard_normal((2, 2000))
        >>> data = pd.DataFrame({"z": z, "d": z + u / 2, "y": (z + u / 2) ** 2 + u})
        >>> found = hdiv.fit_series(data, "y ~ [d ~ z]", method="2sls")
        >>> found.derivative([-1, 0, 1]).estimate.round().astype(int).tolist()
        [-2, 0, 2]
    """
    basis = one_of("basis", basis, LADDERS)
    if settings.get("targets") is not None:
        raise InputError("fit_series reports the curve, so it takes no targets.")
    if terms is not None:
        terms = whole_number("terms", terms, LEAST_TERMS[basis], MOST_TERMS)
    if instrument_terms is not None:
        instrument_terms = whole_number("instrument_terms", instrument_terms, 1, MOST_TERMS)
    spec = Spec.of(formula=formula, **settings)
    if spec.learner:
        raise InputError("fit_series takes no learner, nor a method that needs one. Add the controls' powers instead.")
    model = SeriesModel.of(data, spec, basis, instrument_terms)
    watcher = progress_bar(f"{spec.method} splits") if progress is True else nullcontext(progress or None)
    with watcher as advance, single_threaded_blas():
        fit = partial(model.fit, store=open_store(cache), n_jobs=n_jobs, progress=advance)
        return _with_chosen_size(model, fit) if terms is None else _with_given_size(model, fit, terms)


def _with_given_size(model: SeriesModel, fit: Fitter, terms: int) -> SeriesResult:
    expansion = model.given(terms)
    model.check_endogenous(expansion)
    result = fit(expansion)
    two_stage = TwoStage(model).fit(expansion) if _has_room(model, expansion) else None
    level = level_of(model, expansion.basis, result.params.to_numpy(), two_stage)
    return SeriesResult(result, model, expansion.basis, level)


def _with_chosen_size(model: SeriesModel, fit: Fitter) -> SeriesResult:
    """2SLS compares the sizes, and the user's method then fits the one chosen."""
    ladder = LADDERS[model.kind]
    smallest = model.candidate(ladder[0])
    model.check_endogenous(smallest)
    compared = model
    if not _has_room(model, model.candidate(ladder[1])):
        compared = _selected(model, smallest, fit(smallest))
    two_stage = TwoStage(compared)
    fits = supported_fits(two_stage, map(compared.candidate, ladder))
    if not fits:
        result = fit(smallest)
        level = level_of(model, smallest.basis, result.params.to_numpy(), None)
        return SeriesResult(result, model, smallest.basis, level, Adaptation(None, []))
    choice = choose(fits, two_stage)
    while True:
        chosen = fits[choice.index]
        try:
            result = fit(model.candidate(chosen.basis.asked))
            break
        except InputError:
            if choice.index == 0:
                raise
            # The method cannot identify as many terms as 2SLS could.
            choice = replace(choice, index=choice.index - 1, is_rejected=True)
    level = level_of(model, chosen.basis, result.params.to_numpy(), chosen)
    bands = [
        (choice.sizes[i], level_of(model, fits[i].basis, fits[i].coefficients, fits[i]))
        for i in (choice.index, *guards(fits, choice.index))
    ]
    adaptation = Adaptation(choice, bands, has_unchecked_slope(fits, choice.index))
    return SeriesResult(result, model, chosen.basis, level, adaptation)


def _has_room(model: SeriesModel, expansion: Expansion) -> bool:
    """Whether 2SLS can take all the columns: together they are at most half of the rows."""
    return 2 * (len(model.controls) + len(expansion.instruments)) <= len(model.x)


def _selected(model: SeriesModel, expansion: Expansion, pilot: Result) -> SeriesModel:
    """The model with only the controls and instruments that a first fit, of this expansion, used."""
    controls = pilot.diagnostics.selected_controls
    instruments = pilot.diagnostics.selected_instruments
    sources = {term.source for term in expansion.instruments if instruments.get(term.name, 0) > 0}
    return replace(
        model,
        controls=[term for term in model.controls if controls.get(term.name, 0) > 0],
        instruments=[term for term in model.instruments if term.name in sources],
    )

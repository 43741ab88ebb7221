"""`hdiv.fit`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from hdiv import validation
from hdiv.errors import InputError
from hdiv.fitting.analysis import Analysis
from hdiv.fitting.comparison import Comparison
from hdiv.fitting.groups import groups_of
from hdiv.fitting.result import Result
from hdiv.fitting.spec import Spec, Tuning
from hdiv.pipeline.job import Progress
from hdiv.pipeline.store import open_store
from hdiv.read.source import open_source

Names = str | Sequence[str] | None


def fit(
    data: Any,
    formula: str | None = None,
    *,
    outcome: str | None = None,
    endogenous: Names = None,
    controls: Names = None,
    instruments: Names = None,
    targets: Names = None,
    method: str = "refit",
    learner: Any = None,
    splits: int = 15,
    seed: int = 0,
    standardize: bool = True,
    tuning: Tuning | Mapping[str, Any] | None = None,
    cov: str = "robust",
    cluster: Names = None,
    time: str | None = None,
    coordinates: Names = None,
    shares: Names = None,
    sectors: Any = None,
    absorb: Names = None,
    panel: Names = None,
    weights: str | None = None,
    keep: Names = None,
    where: str | None = None,
    read: Mapping[str, Any] | None = None,
    by: Names = None,
    n_jobs: int | None = -1,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
) -> Result | Any:
    """Fit y = [endogenous, controls] β + u with E[u · (instruments, controls)] = 0, and an intercept.

    Args:
        data: A pandas, Arrow or polars table, or the path of a data file.
        formula: Such as "y ~ x1 + x2 + [d ~ z1 + z2]", in place of the four roles.
        outcome, endogenous, controls, instruments: Column names, or for the last three globs such as "x_*".
        targets: The coefficients to report, or "all". By default the endogenous ones, or all if there is none.
        method: The estimator, such as "refit", "paper", "2sls" or "late". docs/reference.md lists them all.
        learner: For controls that act along curves: "stack", "boosting", "forest" or a scikit-learn regressor.
        splits: How many draws of the cross-validation folds to pool by the median, at most 10,000.
        seed: Fixes every draw.
        standardize: Scale the columns, so that their units do not matter.
        tuning: What the method otherwise chooses from the data, such as {"controls": "keep"}. See `Tuning`.
        cov: "robust" or "classical", or another program's rule: "newey_west(4)" or "driscoll_kraay(4)" with `time`,
            "conley(300)" with `coordinates`, or "akm" with `shares`.
        cluster: One or two columns of cluster labels.
        time: A column of numbers, dates or periods, if errors go together with those nearby in time.
        coordinates: The columns of latitude and longitude, in degrees, if errors go together with those nearby.
        shares: A shift-share design's shares, with a column for each sector, such as "s_*".
        sectors: A table, a dict of lists or a file's path. Its column `sector` names each column of `shares`, and it
            has `cluster`, `shock` or both.
        absorb: Columns whose fixed effects are removed.
        panel: The columns of the unit and the time, or of the time alone, for lag(), lead() and diff() in a formula.
        weights: A column of analytic weights.
        keep: Controls that are never penalised.
        where: A condition that picks rows, such as "age < 80 and region != 'west'".
        read: How to read an ambiguous file, such as {"decimal": ","}.
        by: Columns for each of whose levels the model is fitted.
        n_jobs: Threads; -1 for all cores. The numbers do not depend on it.
        cache: A folder or an fsspec URL in which stages are kept for reuse. It can hold rows of the data.
        progress: True for a bar on stderr, or a function of the splits done and their total.

    Returns:
        A `Result`. Print it, and read its warnings. With `by`, a mapping of results by names such as "region=east",
        which prints as a table and which `hdiv.compare` takes.

    Raises:
        InputError: The data or a setting cannot be used, or no target is identified.

    Examples:
        >>> import hdiv
        >>> cars = hdiv.cars.car_data()
        >>> result = hdiv.fit(cars, outcome="y", endogenous="price", controls="x_*", instruments="z_*", splits=3)
        >>> bool(result.conf_int().upper["price"] < 0)
        True
        >>> result = hdiv.fit(cars, "y ~ x_air + [price ~ z_own_one + z_rival_one]", method="2sls", cluster="firm")
        >>> result.n_clusters
        {'firm': 26}
    """
    given = locals()
    spec = Spec.of(**{name: given[name] for name in Spec.names()})
    store = open_store(cache)
    if not (columns := validation.checked("by", validation.Names | None, by)):
        return _run(Analysis.from_data(data, spec, store), n_jobs, progress)
    # A file is opened once, so that every group sees one version of it. A frame keeps its index.
    source = open_source(data) if isinstance(data, str | os.PathLike) else data
    results = {}
    for name, own in groups_of(source, spec, columns).items():
        try:
            results[name] = _run(Analysis.from_data(source, own, store), n_jobs, progress)
        except InputError as error:
            raise InputError(f"In the group {name!r}: {error}", [repr(name), repr(own.where), *error.cells]) from None
    return Comparison(results)


def _run(analysis: Analysis, n_jobs: int | None, progress: bool | Progress) -> Result:
    if progress is not True:
        return analysis.run(n_jobs, progress or None)
    from hdiv.report.progress import progress_bar

    with progress_bar(f"{analysis.spec.method} splits") as advance:
        return analysis.run(n_jobs, advance)

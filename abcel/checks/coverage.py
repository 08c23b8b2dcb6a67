"""How often a method's intervals hold the truth, on data simulated from the model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from abcel.estimators.repeats import Repeater
from abcel.exceptions import ABCelError, CoverageWarning, InputError
from abcel.prior import Prior
from abcel.randomness import Seed, root_seed, stream
from abcel.results.criticism import misfit_message
from abcel.search.initial import one_point
from abcel.simulation.pairs import simulate_pair
from abcel.validation import check_choice, check_integer, check_jobs, check_share

FALSE_ALARMS = 0.01  # the most often that a sound method is flagged, over all parameters
_EACH = ("repeat", "parameter")


def check_coverage(
    estimator: Any,
    simulator: Callable[..., Any],
    prior: Prior,
    *,
    truth: Mapping[str, Any] | None = None,
    n_repeats: int = 200,
    levels: Sequence[float] = (0.5, 0.8, 0.9, 0.95),
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    random_state: Seed = None,
) -> xr.Dataset:
    """Simulate data sets, fit each, and count how often the intervals hold the truth.

    A ``CoverageWarning`` names the parameters that are flagged, and counts the failed fits.

    Parameters
    ----------
    estimator : ABCel, RecycledABCel, SyntheticLikelihood or RejectionABC
        It is cloned for each fit. ``sampler="importance"`` makes the check much quicker.
    simulator, prior
        As in ``fit``.
    truth : mapping, optional
        A value for each parameter, at which all data sets are simulated. By default each repeat
        draws its own from the prior, which is simulation-based calibration. An exact posterior
        passes that; at a fixed truth it need not, where the prior matters.
    n_repeats : int, default=200
    levels : sequence of float, default=(0.5, 0.8, 0.9, 0.95)
        The probabilities of the equal-tailed intervals.
    n_jobs : int, optional
        Workers, each of which makes whole fits. None takes the estimator's.
    progress : bool or "auto", default="auto"
    random_state : int, Generator or None, default=None
        None takes the estimator's.

    Returns
    -------
    xarray.Dataset
        ``coverage``, ``coverage_se``, ``length``, ``length_se`` (parameter, level)
            Over the fits that gave a posterior. ``coverage_of_all`` counts the others as misses.
        ``p_value``, ``flagged`` (parameter)
            Binomial tests at each level, and without ``truth`` a test of uniform ranks, combined
            by Bonferroni's rule. A sound method is flagged in at most 1% of checks.
        ``truth``, ``rank``, ``mean``, ``sd`` (repeat, parameter)
            ``rank`` is the share of draws below the truth, with ties broken at random.
        ``failed``, ``error``, ``converged``, ``misfit``, ``n_simulations`` (repeat), ``n_failed``
            ``misfit`` tells whether the fit raised a ``MisfitWarning``.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import ABCel, check_coverage
    >>> def simulator(mu, rng, n_replicates):
    ...     return rng.normal(mu, 0.1, n_replicates)
    >>> estimator = ABCel(calibrate=True, sampler="importance", random_state=0)
    >>> result = check_coverage(estimator, simulator, {"mu": stats.norm()}, n_repeats=10)
    >>> result["coverage"].dims, result["n_failed"].item()
    (('parameter', 'level'), 0)
    """
    check_integer("n_repeats", n_repeats)
    check_jobs(n_jobs)
    check_choice("progress", progress, ("auto", True, False))
    if np.ndim(levels) > 1 or not np.size(levels):
        raise InputError(f"levels must be one or more numbers between 0 and 1; got {levels!r}.")
    for level in np.ravel(levels).tolist():
        check_share("Each of levels", level)
    nominal = np.unique(levels)
    repeater = Repeater(estimator, simulator, prior)
    space = repeater.space
    values = None if truth is None else space.values(one_point(space, truth, "truth"))[0]
    seed = root_seed(estimator.random_state if random_state is None else random_state)
    tasks = [(seed, number, values, nominal) for number in range(n_repeats)]
    rows = repeater.map(_repeat, tasks, n_jobs, progress)

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows])

    result = xr.Dataset(
        {name: (_EACH, column(name)) for name in ("truth", "rank", "mean", "sd")}
        | {
            name: (("repeat",), column(name))
            for name in ("failed", "error", "converged", "misfit", "n_simulations")
        },
        {"repeat": np.arange(n_repeats), "parameter": space.labels, "level": nominal},
        {"truth": "prior" if truth is None else "fixed", "seed": str(seed)},
    )
    result = _tally(result, column("length"))
    if message := _complaint(result):
        warnings.warn(message, CoverageWarning, stacklevel=2)
    return result


def _repeat(
    repeater: Repeater, seed: int, number: int, values: np.ndarray | None, levels: np.ndarray
) -> dict[str, Any]:
    rng = stream(seed, "coverage", number)
    with repeater.guarded() as source:
        observed, truth = simulate_pair(source, repeater.space, rng, values)
    fit = repeater.fit(observed, root_seed(rng))
    if isinstance(fit, ABCelError):
        return dict.fromkeys(("rank", "mean", "sd"), np.full(len(truth), np.nan)) | {
            "truth": truth,
            "length": np.full((len(truth), len(levels)), np.nan),
            "failed": True,
            "error": f"{type(fit).__name__}: {fit}",
            "converged": False,
            "misfit": False,
            "n_simulations": np.nan,
        }
    draws = fit._values()
    near = repeater.space.unwrapped(truth[None], draws)[0]
    lower, upper = np.quantile(draws, [(1 - levels) / 2, (1 + levels) / 2], axis=0)
    places = (draws < near).sum(axis=0) + rng.random(len(truth)) * ((draws == near).sum(0) + 1)
    return {
        "truth": truth,
        "rank": places / (len(draws) + 1),
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "length": (upper - lower).T,
        "failed": False,
        "error": "",
        "converged": fit.diagnostics_["converged"],
        "misfit": fit.criticism_ is not None and misfit_message(fit.criticism_) is not None,
        "n_simulations": float(fit.n_simulations_),
    }


def _tally(result: xr.Dataset, lengths: np.ndarray) -> xr.Dataset:
    """Add the coverages, lengths and tests to the repeats."""
    good, levels = ~result["failed"].values, result["level"].values
    n, ranks, lengths = int(good.sum()), result["rank"].values[good], lengths[good]
    hits = (np.abs(ranks[..., None] - 0.5) <= levels / 2).sum(axis=0)
    tests = 2 * np.minimum(stats.binom.cdf(hits, n, levels), stats.binom.sf(hits - 1, n, levels))
    if n and result.attrs["truth"] == "prior":
        tests = np.column_stack([tests, [stats.kstest(u, "uniform").pvalue for u in ranks.T]])
    p_values = np.minimum(tests.min(axis=1) * tests.shape[1], 1) if n else tests[:, 0] * np.nan
    with np.errstate(all="ignore"):
        coverage, length = hits / n, lengths.sum(axis=0) / n
        # Half a hit and half a miss keep the error above zero where every interval covers.
        guarded = (hits + 0.5) / (n + 1)
        table = {
            "coverage": coverage,
            "coverage_se": np.sqrt(guarded * (1 - guarded) / n),
            "coverage_of_all": hits / len(good),
            "length": length,
            "length_se": np.sqrt(np.square(lengths - length).sum(axis=0) / (n * (n - 1))),
        }
    totals = xr.Dataset(
        {name: (("parameter", "level"), values) for name, values in table.items()}
        | {
            "p_value": (("parameter",), p_values),
            "flagged": (("parameter",), ~(p_values > FALSE_ALARMS / len(p_values))),
            "n_failed": ((), np.array(len(good) - n)),
        },
        attrs=result.attrs,
    )
    return totals.merge(result)


def _complaint(result: xr.Dataset) -> str:
    parts = []
    for name in result["parameter"].values[(result["flagged"] & result["p_value"].notnull())]:
        own = result.sel(parameter=name)
        worst = own.isel(abs((own["coverage"] - own["level"]) / own["coverage_se"]).argmax(...))
        parts.append(
            f"For {name}, {worst['level'].item():.0%} intervals cover "
            f"{worst['coverage'].item():.1%} ± {worst['coverage_se'].item():.1%}, and the truth's "
            f"mean rank is {own['rank'].mean().item():.2f}."
        )
    if parts:
        parts.insert(0, "The intervals do not cover as they claim.")
        parts.append(
            "With ABCel set calibrate=True, with RecycledABCel raise n_simulations, and make "
            "skewed summaries more symmetric."
        )
    if n_failed := result["n_failed"].item():
        parts.append(
            f"{n_failed} of {result.sizes['repeat']} fits failed; coverage leaves them out, and "
            f"coverage_of_all counts them as misses. The first was a "
            f"{result['error'].values[result['failed'].values][0]}"
        )
    return " ".join(parts)

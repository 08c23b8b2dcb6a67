"""Plots of the likelihood estimate, and of the replicates behind it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import spatial

from abcel.exceptions import InputError, InputTypeError
from abcel.plots.display import MARK, Display, chosen
from abcel.plots.draws import ROWS_DIFFER, group_dimension


class LogPosteriorDisplay(Display):
    """The log-posterior along one parameter, with a band for 95% of the feasible estimates.

    The line is the log of the mean estimate, which the samplers target, with its top at zero.
    It falls below the band where few estimates are feasible.
    """

    def __init__(self, result: xr.Dataset, label: str | None = None) -> None:
        self.result = result
        self.label = label

    @classmethod
    def from_estimator(
        cls, fit: Any, grid: Any, *, n_repeats: int = 100, label: str | None = None, ax: Any = None
    ) -> Self:
        """Plot ``fit.log_posterior(grid, n_repeats)``, for a grid along one parameter."""
        _check_replicated(fit)
        if hasattr(fit, "posterior_") and group_dimension(fit.posterior_) is not None:
            raise InputError("With Each there is no grid. Use MarginalsDisplay or ForestDisplay.")
        return cls.from_result(fit.log_posterior(grid, n_repeats), label=label, ax=ax)

    @classmethod
    def from_result(cls, result: xr.Dataset, *, label: str | None = None, ax: Any = None) -> Self:
        """Plot what ``log_posterior`` gave. ``label`` is for the legend."""
        if not isinstance(result, xr.Dataset) or "lp" not in result:
            raise InputTypeError(f"result must come from log_posterior; got {result!r}.")
        if result["lp"].ndim != 2:
            raise InputError(
                f"The grid must vary one parameter; it varies {list(result['lp'].dims[:-1])}. "
                "Hold each of the others at one number."
            )
        return cls(result, label).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        return (1,)

    def _draw(self, axes: np.ndarray) -> None:
        name = self.result["lp"].dims[0]
        result = self.result.sortby(name)
        x, curve = result[name].values, result["log_posterior"].values
        top = curve.max() if np.isfinite(curve.max()) else 0.0
        band = [
            np.quantile(row[np.isfinite(row)], (0.025, 0.975))
            if np.isfinite(row).any()
            else (np.nan, np.nan)
            for row in result["lp"].values - top
        ]
        (line,) = axes[0].plot(x, curve - top, label=self.label)
        axes[0].fill_between(x, *np.array(band).T, color=line.get_color(), alpha=0.2, linewidth=0)
        axes[0].set(xlabel=name, ylabel="log-posterior")
        if self.label:
            self._legend()


class ReplicatesDisplay(Display):
    """One set of replicates for each pair of summaries, with its hull and the observed point.

    As published, the likelihood is zero unless the point is inside every hull shown, and inside
    the hull in all dimensions at once.
    """

    _panel_size = (2.4, 2.2)

    def __init__(self, replicates: xr.DataArray, observed: xr.DataArray) -> None:
        self.replicates = replicates
        self.observed = observed

    @classmethod
    def from_estimator(
        cls,
        fit: Any,
        at: Mapping[str, Any] | None = None,
        *,
        summaries: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot ``fit.replicates(at)``.

        Parameters
        ----------
        fit : fitted ABCel, RecycledABCel or SyntheticLikelihood
        at : mapping, optional
            A value for each parameter; by default the posterior's centre.
        summaries : str or list of str, optional
            Those to show; by default all.
        ax : matplotlib Axes or array of them, optional
            A square of r − 1 by r − 1 for r summaries, or one Axes for one summary.
        """
        _check_replicated(fit)
        if getattr(fit, "doubts_", None) is not None:
            raise InputError(ROWS_DIFFER)
        replicates = fit.replicates(at)
        seen = np.isfinite(np.atleast_2d(fit.observed_summaries_)).any(axis=0)
        names = chosen(summaries, replicates["summary"].values[seen].tolist(), "summaries")
        observed = fit.observed_summaries_.sel(summary=names)
        return cls(replicates.sel(summary=names), observed).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        return (max(self.observed.sizes["summary"] - 1, 1),) * 2

    def _draw(self, axes: np.ndarray) -> None:
        cloud, observed = self.replicates.values, np.atleast_2d(self.observed)
        names = self.observed["summary"].values
        if len(names) == 1:
            ax = axes[0, 0]
            ax.axvspan(cloud.min(), cloud.max(), alpha=0.12, label="hull")
            ax.plot(cloud[:, 0], np.arange(len(cloud)), ".", label="replicates")
            for number, value in enumerate(observed[:, 0]):
                ax.axvline(value, color=MARK, label=None if number else "observed")
            ax.set(xlabel=names[0], ylabel="replicate")
        for (i, j), ax in np.ndenumerate(axes[: len(names) - 1]):
            if j > i:
                ax.set_axis_off()
                continue
            pair = cloud[:, [j, i + 1]]
            ax.fill(*_hull(pair).T, alpha=0.12, label="hull")
            ax.plot(*pair.T, ".", label="replicates")
            ax.plot(*observed.T[[j, i + 1]], "x", color=MARK, mew=2, label="observed")
            ax.set_xlabel(names[j] if i == len(axes) - 1 else "")
            ax.set_ylabel("" if j else names[i + 1])
            ax.locator_params(nbins=4)
        self._legend()


def _hull(points: np.ndarray) -> np.ndarray:
    spread = points.std(axis=0)
    scaled = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    try:
        return points[spatial.ConvexHull(scaled).vertices]
    except spatial.QhullError:  # the points lie on a line
        return points[np.lexsort(points.T)]


def _check_replicated(fit: Any) -> None:
    if not hasattr(fit, "log_posterior"):
        raise InputTypeError(
            "This plot simulates, so it needs a fitted estimator with a likelihood; got "
            f"{type(fit).__name__}."
        )

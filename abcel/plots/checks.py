"""Plots that check a fit, or a method."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import stats

from abcel.exceptions import InputError, InputTypeError
from abcel.plots.display import MARK, Display, chosen
from abcel.plots.draws import as_tree, density, refuse_rows
from abcel.simulation.misfit import tail_probabilities
from abcel.validation import check_choice

_MAX_LINES = 300


class PredictiveDisplay(Display):
    """Each summary's posterior predictive density, with the observed value and its tail."""

    def __init__(self, predicted: xr.DataArray, observed: xr.DataArray) -> None:
        self.predicted = predicted
        self.observed = observed

    @classmethod
    def from_estimator(
        cls, fit: Any, *, summaries: str | Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Plot the simulations behind ``criticism_``.

        Parameters
        ----------
        fit : fitted estimator or loaded DataTree
        summaries : str or list of str, optional
            Those to show; by default all.
        ax : matplotlib Axes or array of them, optional
            One for each summary.
        """
        tree = as_tree(fit)
        refuse_rows(tree)
        observed = tree["observed_data"].to_dataset()["summaries"]
        seen = np.isfinite(np.atleast_2d(observed)).any(axis=0)
        names = chosen(summaries, observed["summary"].values[seen].tolist(), "summaries")
        if "posterior_predictive" in tree:
            predicted = tree["posterior_predictive"].to_dataset()
        elif hasattr(fit, "predict"):
            predicted = fit.predict(data=False)
        else:
            raise InputError("This fit was cut short before its predictive check. Complete it.")
        return cls(predicted["summaries"], observed.sel(summary=names)).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        return (self.observed.sizes["summary"],)

    def _draw(self, axes: np.ndarray) -> None:
        for ax, observed in zip(axes, self.observed.transpose("summary", ...), strict=True):
            name, seen = observed["summary"].item(), observed.values[np.isfinite(observed.values)]
            values = self.predicted.sel(summary=name).values.ravel()
            values = values[np.isfinite(values)]
            if len(values):
                ax.fill_between(*density(values), alpha=0.5, label="predicted")
            # One line for each data set, and none for a gap; of very many, evenly spaced ones.
            for number, value in enumerate(np.sort(seen)[:: 1 + len(seen) // _MAX_LINES]):
                top, label = 1 if len(seen) == 1 else 0.15, None if number else "observed"
                ax.axvline(value, 0, top, color=MARK, label=label)
            if len(seen) == 1:
                tail = tail_probabilities(values[:, None], seen)[0]
                ax.set_title(f"tail probability {tail:.2g}", fontsize="medium")
            ax.set(xlabel=name, ylim=(0, None))
            ax.locator_params("x", nbins=5)
        axes[0].set_ylabel("density")
        self._legend()


class CoverageDisplay(Display):
    """Coverage less its nominal level, over the band that holds an exact method 95% of the time.

    Each parameter has a panel for its equal-tailed intervals. Each joint test has one for the share
    of its ranks below the level. The correlation is that of the worst of ``n_pairs``, so its band
    is wider.
    """

    def __init__(
        self,
        ranks: xr.DataArray,
        label: str | None = None,
        joint_ranks: xr.DataArray | None = None,
        n_pairs: int = 1,
    ) -> None:
        self.ranks = ranks
        self.label = label
        self.joint_ranks = joint_ranks
        self.n_pairs = n_pairs

    @classmethod
    def from_result(
        cls,
        result: xr.Dataset,
        *,
        parameters: str | Sequence[str] | None = None,
        joint: bool | str = "auto",
        label: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot the result of ``check_coverage``.

        Parameters
        ----------
        result : xarray.Dataset
        parameters : str or list of str, optional
            Those to show; by default all.
        joint : bool or "auto", default="auto"
            Whether to show the joint tests, if the result has any. "auto" shows them where ``ax``
            has more than the parameters need, or without ``ax`` where no parameters are chosen.
        label : str, optional
            For the legend, where several results share their axes.
        ax : matplotlib Axes or array of them, optional
            One for each parameter, and then five for the joint tests if they are shown.
        """
        if not isinstance(result, xr.Dataset) or "rank" not in result:
            raise InputTypeError(f"result must come from check_coverage; got {result!r}.")
        check_choice("joint", joint, ("auto", True, False))
        names = chosen(parameters, result["parameter"].values.tolist(), "parameters")
        if joint == "auto":
            joint = parameters is None if ax is None else np.size(ax) > len(names)
        ranks = result["rank"].sel(parameter=names)
        if not (joint and "joint_rank" in result and result["joint_rank"].notnull().any()):
            return cls(ranks, label).plot(ax)
        n_pairs = math.comb(result.sizes["parameter"], 2)
        return cls(ranks, label, result["joint_rank"], n_pairs).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        n_tests = 0 if self.joint_ranks is None else self.joint_ranks.sizes["test"]
        return (self.ranks.sizes["parameter"] + n_tests,)

    def _panels(self) -> Iterator[tuple[str, np.ndarray, int]]:
        """Yield a title, the level that just covers each truth, and of how many it is the worst."""
        for name in self.ranks["parameter"].values:
            yield name, 2 * np.abs(self.ranks.sel(parameter=name).values - 0.5), 1
        if self.joint_ranks is not None:
            for test in self.joint_ranks["test"].values:
                n_tried = self.n_pairs if test == "correlation" else 1
                title = f"joint: {test}" + f", worst of {n_tried}" * (n_tried > 1)
                yield title, self.joint_ranks.sel(test=test).values, n_tried

    def _draw(self, axes: np.ndarray) -> None:
        levels = np.linspace(0, 1, 101)
        for ax, (title, needed, n_tried) in zip(axes, self._panels(), strict=True):
            n_failed = np.isnan(needed).sum()
            n_fits = len(needed) - n_failed
            n = max(n_fits, 1)
            if not ax.has_data():
                band = np.array(stats.binom.interval(1 - 0.05 / n_tried, n, levels)) / n - levels
                ax.fill_between(levels, *band, color="0.88", label="exact method")
                ax.axhline(0, color="0.6", linewidth=1)
            hits = (needed[:, None] <= levels).sum(axis=0)
            label = f"{self.label or 'measured'} ({n_fits} fits, {n_failed} failed)"
            ax.plot(levels, hits / n - levels, label=label)
            ax.set(title=title, xlabel="nominal level", xlim=(0, 1))
        axes[0].set_ylabel("coverage − nominal level")
        self._legend()

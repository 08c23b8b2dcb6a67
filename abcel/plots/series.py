"""The observed data over their posterior predictive bands."""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import stats

from abcel.exceptions import InputError
from abcel.plots.display import MARK, Display, chosen, positions_along
from abcel.plots.draws import as_tree, refuse_rows

_BANDS = ((0.95, 0.18), (0.5, 0.35))  # the level and the opacity of each
_MAX_SERIES = 12


class SeriesDisplay(Display):
    """Each observed series over its predictive median and bands, along the data's own index.

    The longest dimension runs along the axis, and any others get a panel for each position.
    Independent data sets share their panels.
    """

    _panel_size = (7.0, 2.4)

    def __init__(
        self, predicted: xr.DataArray, observed: xr.DataArray, missed: xr.DataArray
    ) -> None:
        self.predicted = predicted
        self.observed = observed
        self.missed = missed

    @classmethod
    def from_estimator(
        cls,
        fit: Any,
        *,
        along: str | None = None,
        series: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot the simulations behind ``criticism_``; or, for a fit with summaries, 500 new ones.

        Parameters
        ----------
        fit : fitted estimator, or the loaded DataTree of a fit to whole data
        along : str, optional
            The dimension of the horizontal axis; by default the longest.
        series : str or list of str, optional
            The labels of those to show; by default all, if they are at most 12.
        ax : matplotlib Axes or array of them, optional
            One for each series.
        """
        tree = as_tree(fit)
        refuse_rows(tree)
        given = tree["observed_data"].to_dataset()
        several = "dataset" in given["summaries"].dims
        if "data" not in given or given["data"].ndim == several:
            raise InputError(
                "This plot needs observed data that are an array. Use PredictiveDisplay."
            )
        observed = given["data"] if several else given["data"].expand_dims("dataset")
        like, whole = observed[0].drop_vars("dataset", errors="ignore"), given["summaries"].values
        missed = like.copy(data=np.zeros(like.shape, bool))
        if "criticism" in tree and np.array_equal(whole.ravel(), observed.values.ravel(), True):
            values = np.asarray(tree["posterior_predictive"]["summaries"])
            missed = like.copy(data=np.asarray(tree["criticism"]["suspect"]).reshape(like.shape))
        elif hasattr(fit, "predict"):
            values = fit.predict(500).get("data", xr.DataArray()).values
        else:
            raise InputError("A saved fit keeps only its summaries. Plot the fitted estimator.")
        if not values.size or np.prod(values.shape[2:]) != like.size or values.ndim < 2:
            raise InputError("The simulated data have another shape. Use PredictiveDisplay.")
        values = values.reshape(-1, *like.shape)
        predicted = xr.DataArray(values, like.coords, ("draw", *like.dims))
        if along is not None and along not in like.dims:
            raise InputError(f"along must be one of {list(like.dims)}; got {along!r}.")
        axis = along or like.dims[int(np.argmax(like.shape))]
        arrays = [_by_series(own, like, axis) for own in (predicted, observed, missed)]
        names = chosen(series, arrays[0]["series_"].values.tolist(), "series")
        if series is None and len(names) > _MAX_SERIES:
            raise InputError(
                f"The data have {len(names)} series, from {names[0]!r} to {names[-1]!r}. Choose "
                "some with series=."
            )
        return cls(*(own.sel(series_=names) for own in arrays)).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        return self.observed.sizes["series_"], 1

    def _draw(self, axes: np.ndarray) -> None:
        dim = self.observed.dims[-1]
        for ax, name in zip(axes[:, 0], self.observed["series_"].values, strict=True):
            x = positions_along(ax, self.observed[dim].values)
            order = np.argsort(x)
            predicted, observed, missed = (
                own.sel(series_=name).values[..., order]
                for own in (self.predicted, self.observed, self.missed)
            )
            cloud = np.ma.masked_invalid(predicted)
            for level, opacity in _BANDS:
                ends = stats.mstats.mquantiles(cloud, (0.5 - level / 2, 0.5 + level / 2), axis=0)
                style = {"color": "C0", "alpha": opacity, "linewidth": 0}
                ax.fill_between(x[order], *ends, label=f"{level:.0%} predicted", **style)
            ax.plot(x[order], np.ma.median(cloud, axis=0), "C0", linewidth=1)
            size = np.clip(60 / np.sqrt(observed.size), 3, 20)
            across = np.broadcast_to(x[order], observed.shape)
            ax.scatter(across, observed, size, "black", linewidths=0, label="observed", zorder=3)
            ax.scatter(across[:, missed], observed[:, missed], size, MARK, zorder=4)
            ax.set_ylabel(name)
            ax.margins(x=0.01)
        if self.missed.any():
            axes[0, 0].scatter([], [], 20, MARK, label="missed by the model")
        axes[-1, 0].set_xlabel("" if str(dim).startswith("data_dim_") else dim)
        self._legend()


def _by_series(array: xr.DataArray, like: xr.DataArray, along: Hashable) -> xr.DataArray:
    """Join the data's other dimensions in one, with text for its labels."""
    others = [dim for dim in like.dims if dim != along]
    array = array.transpose(..., *others, along)
    names = [", ".join(map(str, own)) for own in product(*(like[dim].values for dim in others))]
    first = array.ndim - like.ndim
    return xr.DataArray(
        array.values.reshape(*array.shape[:first], len(names), -1),
        {"series_": names, along: like[along].values},
        (*array.dims[:first], "series_", along),
    )

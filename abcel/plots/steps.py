"""Where along the data the one-step predictions fail."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from abcel.exceptions import InputError
from abcel.plots.display import MARK, Display, chosen, positions_along
from abcel.plots.draws import as_tree, refuse_rows

_BAND = 1.96
_WINDOWS = 20  # of the running mean, along the data
_COLOURS = 3.5  # the residual at which a lattice's colours end


class StepDisplay(Display):
    """Each value's residual under its prediction from the earlier values, for a fit by steps.

    If the model is right they are independent standard normals: one in twenty lies outside the
    band, and their running mean stays near zero. Stretches that the criticism objects to are
    marked. Each variable has a panel, which independent data sets share. An image is drawn as one.
    """

    def __init__(self, residuals: xr.DataArray, missed: xr.DataArray) -> None:
        self.residuals = residuals
        self.missed = missed

    @classmethod
    def from_estimator(
        cls, fit: Any, *, series: str | Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Plot ``step_residual`` and ``step_suspect`` of ``criticism_``.

        Parameters
        ----------
        fit : fitted RecycledABCel whose ``likelihood_`` is "steps", or its loaded DataTree
        series : str or list of str, optional
            The variables to show; by default all.
        ax : matplotlib Axes or array of them, optional
            One for each variable, or for each image.
        """
        tree = as_tree(fit)
        refuse_rows(tree)
        if "criticism" not in tree or "step_residual" not in tree["criticism"]:
            raise InputError(
                'This plot needs a finished fit by steps. Fit whole data with likelihood="steps", '
                "or use SeriesDisplay."
            )
        found = tree["criticism"].to_dataset()[["step_residual", "step_suspect"]]
        found = found if "dataset" in found.dims else found.expand_dims("dataset")
        if "variable" in found.dims:
            names = found["variable"].values.tolist()
            found = found.isel(variable=np.isin(names, chosen(series, names, "series")))
        return cls(found["step_residual"], found["step_suspect"]).plot(ax)

    @property
    def _is_image(self) -> bool:
        return "line" in self.residuals.dims

    @property
    def _panel_size(self) -> tuple[float, float]:  # type: ignore[override]
        return (4.0, 3.4) if self._is_image else (7.0, 2.4)

    def _shape(self) -> tuple[int, ...]:
        return (len(self.residuals),) if self._is_image else (self.residuals.shape[1], 1)

    def _draw(self, axes: np.ndarray) -> None:
        if self._is_image:
            return self._draw_images(axes)
        for number, ax in enumerate(axes[:, 0]):
            residuals, missed = self.residuals[:, number], self.missed.values[:, number]
            x = positions_along(ax, residuals["step"].values)
            across, values = np.broadcast_to(x, residuals.shape), residuals.values
            ax.axhspan(-_BAND, _BAND, color="C0", alpha=0.15, linewidth=0, label="95% expected")
            size = np.clip(150 / np.sqrt(values.size), 3, 20)
            ax.scatter(across, values, size, "black", linewidths=0, label="residual")
            label = "missed by the model" if self.missed.any() else None
            ax.scatter(across[missed], values[missed], size, MARK, label=label)
            width = min(max(len(x) // _WINDOWS, 5), len(x))
            running = residuals.mean("dataset").rolling(step=width, center=True, min_periods=1)
            ax.plot(x, running.mean(), "C0", linewidth=1.2, label="running mean")
            ax.set_ylabel(f"residual of {residuals['variable'].item()}")
            ax.margins(x=0.01)
        axes[-1, 0].set_xlabel("step")
        return self._legend(crowded=True)

    def _draw_images(self, axes: np.ndarray) -> None:
        for ax, values, missed in zip(axes, self.residuals.values, self.missed.values, strict=True):
            image = ax.imshow(values, "RdBu_r", vmin=-_COLOURS, vmax=_COLOURS, aspect="auto")
            ax.scatter(*missed.nonzero()[::-1], 12, "black", marker="x", linewidths=0.7)
            ax.set_facecolor("0.7")  # at gaps
            ax.locator_params(integer=True)
            ax.set(xlabel="step", ylabel="line", title="× missed by the model" * bool(missed.any()))
        self.figure_.colorbar(image, ax=axes.tolist(), label="residual")

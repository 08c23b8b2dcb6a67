"""What the displays share: their axes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from abcel.exceptions import InputError
from abcel.extras import require

MARK = "C3"  # the colour of the truth, and of the observed data
_MAX_COLUMNS = 4
_MAX_PANELS = 144
_MAX_TICKS = 8  # of labels that are text


class Display(ABC):
    """Holds the numbers of a plot, and draws them.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
    """

    _panel_size = (3.2, 2.6)  # inches

    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """Return the shape of the array of axes."""

    @abstractmethod
    def _draw(self, axes: np.ndarray) -> None: ...

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, which is one matplotlib Axes for each panel, or on a new figure."""
        shape = self._shape()
        n = math.prod(shape)
        self._owns_figure = ax is None
        axes = self._new_axes(shape) if ax is None else np.array(ax, dtype=object).ravel()
        if len(axes) != n or not all(hasattr(each, "plot") for each in axes):
            raise InputError(f"ax must hold {n} matplotlib Axes for this plot; got {ax!r}.")
        self.axes_, self.ax_, self.figure_ = axes.reshape(shape), axes[0], axes[0].figure
        self._draw(self.axes_)
        return self

    def _legend(self, crowded: bool = False) -> None:
        """Explain the first panel: within it, or above our own figure if that is ``crowded``."""
        handles, labels = self.ax_.get_legend_handles_labels()
        if self._owns_figure and (crowded or self.axes_.size > 1):
            n_columns = min(len(labels), int(self.figure_.get_figwidth() / 1.5))
            self.figure_.legend(
                handles, labels, loc="outside upper center", ncols=n_columns, frameon=False
            )
        else:
            for earlier in [*self.figure_.legends]:
                if {text.get_text() for text in earlier.get_texts()} <= set(labels):
                    earlier.remove()  # that of a display which this one is drawn over
            self.ax_.legend(fontsize="small", frameon=False)

    def _new_axes(self, shape: tuple[int, ...]) -> np.ndarray:
        n = math.prod(shape)
        if n > _MAX_PANELS:
            raise InputError(
                f"This plot would have {n} panels, above the limit of {_MAX_PANELS}. Choose some "
                "with parameters= or summaries=, or for whole data use SeriesDisplay."
            )
        n_rows = shape[0] if len(shape) == 2 else math.ceil(n / _MAX_COLUMNS)
        n_columns = math.ceil(n / n_rows)
        width, height = self._panel_size
        size = max(width * n_columns, 4.8), max(height * n_rows, 3.2 if n == 1 else 0)
        _, axes = require("matplotlib.pyplot", "plot").subplots(
            n_rows, n_columns, figsize=size, squeeze=False, layout="constrained"
        )
        for spare in axes.ravel()[n:]:
            spare.remove()
        return axes.ravel()[:n]


def positions_along(ax: Any, labels: np.ndarray) -> np.ndarray:
    """Return where labels lie on the horizontal axis, and give it ticks that suit them."""
    if labels.dtype.kind not in "iufM" or len(np.unique(labels)) < len(labels):
        ticks = np.arange(0, len(labels), 1 + (len(labels) - 1) // _MAX_TICKS)
        ax.set_xticks(ticks, [str(label) for label in labels[ticks]])
        return np.arange(len(labels))
    if labels.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.update_units(labels)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return labels


def chosen(wanted: str | Sequence[str] | None, names: Sequence[str], what: str) -> list[str]:
    """Return the wanted names, where a vector's name stands for its elements; None wants all."""
    if wanted is None:
        return list(names)
    found = [
        [name for name in names if name == item or name.startswith(f"{item}[")]
        for item in ([wanted] if isinstance(wanted, str) else wanted)
    ]
    if not found or not all(found):
        raise InputError(f"{what} must name some of {list(names)}; got {wanted!r}.")
    return [name for group in found for name in group]

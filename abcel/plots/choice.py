"""A plot of a choice among models."""

from typing import Any, Self

import numpy as np
import xarray as xr

from abcel.exceptions import InputTypeError
from abcel.plots.display import Display, plain


class ModelChoiceDisplay(Display):
    """Each model's probability with its Monte Carlo error and prior, and any confusion table."""

    _panel_size = (4.2, 3.2)

    def __init__(self, table: xr.Dataset, confusion: xr.DataArray | None = None) -> None:
        self.table = table
        self.confusion = confusion

    @classmethod
    def from_estimator(cls, choice: Any, *, confusion: Any = None, ax: Any = None) -> Self:
        """Plot ``choice.summary()``.

        Parameters
        ----------
        choice : fitted ModelChoice or loaded DataTree
        confusion : optional
            What ``choice.confusion()`` gave, for a second panel.
        ax : matplotlib Axes or array of them, optional
        """
        if hasattr(choice, "confusion"):
            table = choice.summary()
        elif isinstance(choice, xr.DataTree) and "comparison" in choice:
            table = choice["comparison"].to_dataset()
        else:
            raise InputTypeError(f"Expected a fitted ModelChoice, or its file; got {choice!r}.")
        confusion = confusion.get("confusion") if isinstance(confusion, xr.Dataset) else confusion
        if confusion is not None and getattr(confusion, "dims", ()) != ("true_model", "chosen"):
            raise InputTypeError(f"confusion must come from confusion(); got {confusion!r}.")
        return cls(table, confusion).plot(ax)

    def _shape(self) -> tuple[int, ...]:
        return (1 + (self.confusion is not None),)

    def _draw(self, axes: np.ndarray) -> None:
        table, rows = self.table, np.arange(self.table.sizes["model"])
        names = [plain(name) for name in table["model"].values.tolist()]
        axes[0].barh(rows, table["probability"], 0.6, label="posterior")
        axes[0].hlines(rows, table["lower"], table["upper"], "black", label="95% error")
        axes[0].plot(table["prior"], rows, "|", color="C1", markersize=22, mew=2, label="prior")
        axes[0].set_yticks(rows, names)
        axes[0].set(xlabel="probability", xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
        self._legend()
        if self.confusion is not None:
            axes[1].imshow(self.confusion, "Blues", vmin=0, vmax=1, aspect="auto")
            for (i, j), share in np.ndenumerate(self.confusion):
                colour = "white" if share > 0.6 else "black"
                axes[1].text(j, i, f"{share:.2f}", color=colour, ha="center", va="center")
            axes[1].set_xticks(rows, names, rotation=45 * (len(rows) > 4))
            axes[1].set_yticks(rows, names)
            axes[1].set(xlabel="chosen", ylabel="true model")

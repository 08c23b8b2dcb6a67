"""A progress bar for each stage of a run."""

import sys
import warnings
from typing import Any


def _is_watched() -> bool:
    """Tell whether the output goes to a terminal or a notebook."""
    if "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """Counts work, stage by stage. ``show`` is True, False or ``"auto"``."""

    def __init__(self, show: bool | str) -> None:
        self._show = _is_watched() if show == "auto" else bool(show)
        self._bar: Any = None

    def stage(self, name: str, total: int | None = None, unit: str = "simulations") -> None:
        """Close the current bar and open the next."""
        self.close()
        if self._show:
            with warnings.catch_warnings():  # about notebooks without widgets, where text serves
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            scaled = unit == "simulations"
            self._bar = tqdm(desc=name, total=total, unit=f" {unit}", unit_scale=scaled)

    def advance(self, amount: int) -> None:
        """Count finished work."""
        if self._bar is not None:
            self._bar.update(amount)

    def say(self, status: str) -> None:
        """Show how far the stage is from its goal."""
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)

    def close(self) -> None:
        """Close the current bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

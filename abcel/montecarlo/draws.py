"""What every sampler gives back."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from abcel.exceptions import ABCelWarning


@dataclass
class Draws:
    """A sampler's result, in plain arrays.

    Attributes
    ----------
    points : ndarray of shape (chains, draws, dimension)
    stats : dict of ndarray of shape (chains, draws)
    ess, r_hat, mcse : ndarray of shape (labels,)
    diagnostics : dict
        Plain numbers.
    problems : list of str
        Reasons not to trust the draws.
    weighted : tuple of ndarray, or None
        The points and weights that the draws were resampled from.
    warnings : list
        Reasons not to trust the posterior, however well it was sampled.
    outcome : object
        Whatever else the sampler has for its estimator.
    """

    points: np.ndarray
    stats: dict[str, np.ndarray]
    ess: np.ndarray
    r_hat: np.ndarray
    mcse: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    weighted: tuple[np.ndarray, np.ndarray] | None = None
    outcome: Any = None
    warnings: list[ABCelWarning] = field(default_factory=list)


class Sampler(Protocol):
    """Runs to its goal, and gives the draws so far wherever it is stopped."""

    def run(self) -> None: ...

    def draws(self) -> Draws | None: ...

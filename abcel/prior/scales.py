"""The scale on which each coordinate is sampled.

A coordinate keeps its own scale where the prior is about as tame as a uniform or a normal: a
proposal beyond a bound then costs no simulation, and straight ridges stay straight. A skewed or
heavy-tailed prior is sampled on a logit, log or asinh scale, which tames it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

_QUANTILES = special.ndtr(np.linspace(-2.5, 2.5, 5))
_TAME = 6.0  # widest over narrowest gap between those quantiles: 1 if normal, 4 if uniform


@dataclass(frozen=True)
class Logit:
    """The scale of a coordinate with two bounds."""

    low: float
    high: float

    def free(self, x: np.ndarray) -> np.ndarray:
        return np.log(x - self.low) - np.log(self.high - x)

    def natural(self, z: np.ndarray) -> np.ndarray:
        gap = (self.high - self.low) * special.expit(-np.abs(z))
        return np.where(z < 0, self.low + gap, self.high - gap)

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.high - self.low) + special.log_expit(z) + special.log_expit(-z)


@dataclass(frozen=True)
class Log:
    """The scale of a coordinate with one bound, which it is above (+1) or below (-1)."""

    bound: float
    side: float

    def free(self, x: np.ndarray) -> np.ndarray:
        return np.log(self.side * (x - self.bound))

    def natural(self, z: np.ndarray) -> np.ndarray:
        return self.bound + self.side * np.exp(z)

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        return z


@dataclass(frozen=True)
class Asinh:
    """The scale of a coordinate with heavy tails and no bound."""

    width: float

    def free(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / self.width)

    def natural(self, z: np.ndarray) -> np.ndarray:
        return self.width * np.sinh(z)

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.width / 2) + np.logaddexp(z, -z)


Scale = Logit | Log | Asinh


def unbounded_scale(low: float, high: float) -> Logit | Log | None:
    """Return the scale that removes the bounds, or None where there are none."""
    if np.isfinite(low) and np.isfinite(high):
        return Logit(low, high)
    if np.isfinite(low):
        return Log(low, 1.0)
    return Log(high, -1.0) if np.isfinite(high) else None


def sampling_scale(low: float, high: float, draws: np.ndarray) -> Scale | None:
    """Choose a scale from prior draws of one coordinate; None keeps its own."""
    gaps = np.diff(np.quantile(draws, _QUANTILES))
    if gaps.max() <= _TAME * gaps.min():
        return None
    return unbounded_scale(low, high) or Asinh(gaps.min() / 2)

"""When and where a Wiener process with drift first leaves an interval."""

import math

import numpy as np
from numpy.typing import NDArray

from abcel.compiling import compiled

Floats = NDArray[np.float64]
_STEP = 0.01  # on an interval of length 1, so that no step comes near both ends
_MAX_MOVE = 0.1  # of the drift in one step
_MAX_STEPS = 5000  # without drift, a walk outlasts them with a chance of exp(−246)
_FAR = 20.0  # minus the log of a chance of touching, beyond which it is not drawn
_NEAREST = 1e-5  # to a bound, that a step may end before the inverse Gaussian loses its digits


@compiled()
def first_passages(
    v: Floats, a: Floats, w: Floats, rng: np.random.Generator
) -> tuple[Floats, NDArray[np.int64]]:
    """Return when walks from ``a w``, with drift ``v``, leave (0, ``a``), and 1 for those at ``a``.

    Between the ends of a step the path is a Brownian bridge. Whether and when that touches a bound
    is drawn from its exact law, so the steps may be long.
    """
    times, sides = np.full(len(v), np.nan), np.zeros(len(v), np.int64)
    for i in range(len(v)):
        x, drift = w[i], v[i] * a[i]
        step = _STEP / max(1.0, abs(drift) * _STEP / _MAX_MOVE)
        for n in range(_MAX_STEPS):
            y = x + drift * step + math.sqrt(step) * rng.standard_normal()
            upper = x + y > 1
            before, after = (1 - x, 1 - y) if upper else (x, y)
            exponent = 2 * before * after / step
            if exponent <= 0 or (exponent < _FAR and rng.standard_exponential() > exponent):
                odds = 0.0
                if before > 0:
                    mean = before / max(abs(after), _NEAREST)
                    odds = max(rng.wald(mean, before * before / step), 0.0)
                times[i], sides[i] = (n + odds / (1 + odds)) * step * a[i] ** 2, upper
                break
            x = y
    return times, sides

"""From summaries to residuals that have the same centre, spread and correlations at every θ.

Each summary is put on its easiest scale, and loses its centre and spread. Then each is regressed
on those before it, with slopes that may change with θ, and standardised again.
"""

import numpy as np

from abcel.recycling.emulation.links import Link
from abcel.recycling.emulation.location_scale import LocationScale, fit_location_scale
from abcel.recycling.emulation.regression import Design
from abcel.recycling.emulation.scales import Scale, candidate_scales

_SCREENING_ROWS = 1200  # tell apart scales that differ by a hundredth of a nat
_PLAIN_BONUS = 0.01  # nats that another scale must gain
_WILD = 1e6  # residuals are held here


class Standardiser:
    """Fits summaries (n, r) on a design whose columns 1 to d are the standardised parameters.

    A ``rough`` fit is good enough to steer by, and takes half the time.

    Attributes
    ----------
    residuals : ndarray of shape (n, r)
        Of the simulations, each as if it had been left out.
    """

    def __init__(
        self, design: Design, d: int, summaries: np.ndarray, observed: np.ndarray, rough: bool
    ) -> None:
        self.d, width = d, len(design.groups)
        rows = slice(None, None, 1 + len(summaries) // _SCREENING_ROWS)
        screen = Design(design.columns[rows], design.groups)
        self._scales = [
            _choose_scale(screen, values[rows], candidate_scales(values, own))
            for values, own in zip(summaries.T, observed.T, strict=True)
        ]
        self._units = np.array(
            [_units(s(v)[0]) for s, v in zip(self._scales, summaries.T, strict=True)]
        ).T
        margins = [
            fit_location_scale(design, values, rough=rough)
            for values in self.rescale(summaries)[0].T
        ]
        scores = np.column_stack([fit.residuals for fit in margins]).clip(-_WILD, _WILD)
        self._links: list[Link] = []
        fits = list(margins)
        for j in range(1, len(margins)):
            self._links.append(Link(design, d, scores[:, :j], scores[:, j], rough))
            fits.append(self._links[-1].fit(design, scores[:, :j], scores[:, j], rough))
        self.residuals = np.column_stack(
            [fit.residuals for fit in [fits[0], *fits[len(margins) :]]]
        )
        self._centres = np.column_stack([fit.centre.split(width)[0] for fit in fits])
        self._spreads = np.column_stack([fit.log_spread.split(width)[0] for fit in fits])
        self._limits = np.array([fit.limits for fit in fits]).T

    def rescale(self, summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put summaries (..., r) on their scales, and return the log Jacobian of each row too."""
        pairs = [scale(summaries[..., j]) for j, scale in enumerate(self._scales)]
        centre, unit = self._units
        values = (np.stack([values for values, _ in pairs], axis=-1) - centre) / unit
        return values, sum(slope for _, slope in pairs) - np.log(unit).sum()

    def __call__(self, design: np.ndarray, rescaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals (..., r) and the log Jacobian (...); the leading axes broadcast."""
        r, flat = rescaled.shape[-1], design.reshape(-1, design.shape[-1])
        centres = (flat @ self._centres).reshape(*design.shape[:-1], -1)
        logs = (flat @ self._spreads).reshape(centres.shape)
        own = logs[..., :r].clip(*self._limits[:, :r])
        scores = ((rescaled - centres[..., :r]) * np.exp(-own)).clip(-_WILD, _WILD)
        residuals, log_slope = scores.copy(), -own.sum(axis=-1)
        for j, link in enumerate(self._links, 1):
            shift, widening = link(design[..., 1 : self.d + 1], scores[..., :j])
            own = (logs[..., r + j - 1] + widening).clip(*self._limits[:, r + j - 1])
            residuals[..., j] = (scores[..., j] - centres[..., r + j - 1] - shift) * np.exp(-own)
            log_slope = log_slope - own
        return residuals, log_slope


def _units(values: np.ndarray) -> tuple[float, float]:
    """Return a robust centre and size."""
    centre = float(np.median(values))
    sizes = np.abs(values - centre)
    return centre, float(np.quantile(sizes, 0.7) or sizes.max() or 1.0)


def _choose_scale(design: Design, values: np.ndarray, scales: list[Scale]) -> Scale:
    """Find the scale on which the values get the highest density."""

    def score(scale: Scale, max_rounds: int) -> float:
        own, slopes = scale(values)
        centre, unit = _units(own)
        fit: LocationScale = fit_location_scale(design, (own - centre) / unit, rounds=max_rounds)
        return fit.score + slopes.mean() - np.log(unit) + _PLAIN_BONUS * (scale is scales[0])

    if len(scales) == 1:
        return scales[0]
    best = max(scales, key=lambda scale: score(scale, 1))
    if best.kind != "asinh":
        return best
    # One round is not robust, so heavy tails have counted against the plain scale unfairly.
    return max((scales[0], best), key=lambda scale: score(scale, 6))

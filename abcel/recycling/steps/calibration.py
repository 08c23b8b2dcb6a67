"""Testing the sum over steps on whole simulations, and correcting its shift and its width.

At a simulation's own θ, the slope s of a true log-likelihood has mean zero, and a covariance J
equal to the mean curvature H. A learnt rule has errors, and a context may miss something, so J
exceeds H and the sum is too sure. The posterior's true covariance is then P⁻¹ (P + J − H) P⁻¹,
where P is its precision (the sandwich of Godambe 1960 and White 1982, with the prior's part left as
it is).

Slopes and curvatures are differences over a part of the posterior's width, which is the scale that
matters. All is in units in which each mode of the posterior has unit covariance.
"""

from typing import NamedTuple

import numpy as np

from abcel.linalg import covariance_root
from abcel.recycling.region import Region
from abcel.recycling.steps.model import Correction, StepModel
from abcel.recycling.store import SUCCEEDED, Simulations

_STEP = 0.4  # posterior sds
_ONE_MODE = 0.97  # of the draws
_MAX_CASES = 600  # measure a shift to 0.04 sd, and a width to 3%
_FEWEST = 20


class Frame:
    """Units for the regressors of the ``smooth`` parameters, from posterior ``points``."""

    def __init__(self, model: StepModel, points: np.ndarray) -> None:
        regressors, self._smooth = model.space.regressors(points), model.smooth
        self.region = Region.around(points)
        mixture = self.region.mixture
        modes = mixture.modes()[mixture.log_terms(points).argmax(axis=0)]
        self.one_mode = bool(np.bincount(modes).max() >= _ONE_MODE * len(modes))
        self.centre, self.sd = regressors.mean(axis=0), regressors.std(axis=0) + 1e-300
        within = regressors[:, self._smooth]
        for mode in np.unique(modes):
            within[modes == mode] -= within[modes == mode].mean(axis=0)
        self.axes = np.zeros((within.shape[1], len(self.centre)))  # a unit step along each
        if within.size:
            covariance = within.T @ within / len(within)
            self.axes[:, self._smooth] = covariance_root(covariance, self.centre[self._smooth]).T
        self.inverse = np.zeros(self.axes.T.shape)
        self.inverse[self._smooth] = np.linalg.inv(self.axes[:, self._smooth])

    def sds(self, covariance: np.ndarray) -> np.ndarray:
        """Return what a covariance of the regressors is for each, in the posterior's sds."""
        return np.asarray(np.sqrt(np.maximum(np.diag(covariance), 0)) / self.sd)


class Slopes(NamedTuple):
    """Of some simulations' log-likelihoods at their own points, in a frame's units."""

    slopes: np.ndarray  # (n, d)
    curvatures: np.ndarray  # (n, d, d), each a noisy estimate with no bias


def measure(
    model: StepModel, frame: Frame, simulations: Simulations, rng: np.random.Generator
) -> Slopes | None:
    """Differentiate the simulations that are nearest the posterior, if there are enough."""
    good = (simulations.outcomes == SUCCEEDED).nonzero()[0][::-1]
    depths = np.maximum(frame.region.depth(simulations.points[good]), 1)
    n = max((depths <= 1).sum(), len(good) // 2)
    rows, d = good[np.argsort(depths, kind="stable")[: min(n, _MAX_CASES)]], len(frame.axes)
    if len(rows) < _FEWEST or not d:
        return None
    slopes, curvatures = np.empty((len(rows), d)), np.empty((len(rows), d, d))
    places = model.space.regressors(simulations.points[rows])
    for i, tables in enumerate(model.rule.encode(simulations.summaries[rows])):
        turned = np.linalg.qr(rng.standard_normal((d, d)))[0]
        offsets = _STEP * np.vstack([np.zeros(d), turned, -turned]) @ frame.axes
        logs = model.rule.log_likelihoods(tables, model.white(places[i] + offsets)).mean(axis=0)
        up, down = logs[1 : d + 1], logs[d + 1 :]
        slopes[i] = (up - down) / (2 * _STEP) @ turned
        # Along random axes u, the mean of Σ (uHu) uuᵀ is (2 H + trace(H) I) / (d + 2).
        along = (2 * logs[0] - up - down) / _STEP**2
        curvatures[i] = ((d + 2) * (turned.T * along) @ turned - along.sum() * np.eye(d)) / 2
    return Slopes(slopes, curvatures)


def _inverse_precision(found: Slopes) -> np.ndarray:
    """Return P⁻¹. It is about the identity, but less where simulations say more than the data."""
    sizes, axes = np.linalg.eigh(found.curvatures.mean(axis=0))
    return np.asarray(axes / np.maximum(sizes, 1) @ axes.T)


def excess(found: Slopes) -> np.ndarray:
    """Return the covariance that the posterior lacks, less what chance alone would show."""
    sizes, axes = np.linalg.eigh(_inverse_precision(found))
    root, slopes = axes * np.sqrt(sizes) @ axes.T, found.slopes - found.slopes.mean(axis=0)
    each = root @ (slopes[:, :, None] * slopes[:, None] - found.curvatures) @ root
    sizes, axes = np.linalg.eigh(each.mean(axis=0))
    errors = np.einsum("ik,nij,jk->nk", axes, each, axes).std(axis=0) / np.sqrt(len(each))
    return np.asarray(axes * np.maximum(sizes - errors * np.sqrt(len(sizes) - 1), 0) @ axes.T)


def shift(found: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the mean slope moves the posterior of one data set, and its covariance."""
    moves = found.slopes @ _inverse_precision(found)
    return moves.mean(axis=0), np.atleast_2d(np.cov(moves, rowvar=False)) / len(moves)


def scatter(model: StepModel, frame: Frame, points: np.ndarray) -> np.ndarray:
    """Return the covariance of the members' posterior means, on the observed data themselves."""
    regressors = model.space.regressors(points)
    logs = model.rule.log_likelihoods(model.rule.pooled, model.white(regressors))
    design = np.column_stack([np.ones(len(points)), (regressors - frame.centre) @ frame.inverse])
    tilts = np.linalg.lstsq(design, (logs - logs.mean(axis=0)).T, rcond=None)[0][1:]
    return np.asarray(tilts @ tilts.T / max(len(logs) - 1, 1))


def correction(frame: Frame, move: np.ndarray, lacking: np.ndarray) -> Correction:
    """Move the likelihood back, and widen it by the covariance that it is ``lacking``.

    A stretch would move separate modes apart, so those are tempered by the worst direction.
    """
    sizes, axes = np.linalg.eigh(lacking)
    contraction, power = np.eye(len(frame.centre)), 1 / (1 + sizes.max(initial=0))
    if frame.one_mode:
        change = axes * (1 / np.sqrt(1 + np.maximum(sizes, 0)) - 1) @ axes.T
        contraction, power = contraction + frame.inverse @ change @ frame.axes, 1.0
    tilt = -frame.inverse @ np.linalg.solve(np.eye(len(move)) + lacking, move)
    return Correction(frame.centre, contraction, tilt, float(power))

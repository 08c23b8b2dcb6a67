"""What the simulations in one region say of the posterior."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy import special
from threadpoolctl import ThreadpoolController

from abcel.prior import ParameterSpace
from abcel.recycling.annealing import Population
from abcel.recycling.emulation.basis import Basis
from abcel.recycling.emulation.empirical import EmpiricalDensity
from abcel.recycling.emulation.events import equal, spike
from abcel.recycling.emulator import Emulator, Rows
from abcel.recycling.reduction import Layout
from abcel.recycling.region import Region
from abcel.recycling.store import Simulations
from abcel.samplers.mixture import Mixture

REACH = 1.1  # depth in the region to which the final posterior may go
_MAX_ROUGH_ROWS = 2500  # steer as well as more
MAX_OUTER_ROWS = 1500  # show the directions of a reduction as well as more
_MAX_GROUPS = (
    8  # of data sets by their spikes; each has an emulator, with a part of the simulations
)
_FEW_LEVELS = 12  # of a discrete parameter, which cannot then be interpolated between
_SURPRISE = 0.3  # residuals that are expected, in all, beyond what is called surprising
_MOST_OF_THE_WAY = 0.6  # to the data, that such a residual must go
_CLEAR_OUTSIDE = 1.3  # depth from which a simulation is not merely at the region's edge


@cache
def _controller() -> ThreadpoolController:
    import sklearn.mixture  # noqa: F401  so that its libraries are found too

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread. It is as quick on these sizes, and rounds alike in every process."""
    with _controller().limit(limits=1), np.errstate(all="ignore"):
        yield


def _groups(observed: np.ndarray, summaries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Number the data sets by their gaps and, if that makes few groups, by the spikes they hit."""
    patterns = [np.isfinite(observed)]
    if len(observed) > 1 and observed.shape[1] <= _MAX_GROUPS:
        hits = equal(observed, np.array([*map(spike, summaries[rows].T)]))
        patterns += [hits] * (len(np.unique(hits, axis=0)) <= _MAX_GROUPS)
    return np.unique(np.hstack(patterns), return_inverse=True, axis=0)[1].ravel()


def _modes(region: Region, points: np.ndarray, regressors: np.ndarray) -> Mixture | None:
    """Describe the simulations in each separate part of a region, if there are several."""
    labels = region.mixture.modes()[region.mixture.log_terms(points).argmax(axis=0)]
    parts = [regressors[labels == label] for label in np.unique(labels)]
    parts = [part for part in parts if len(part) > 2 * points.shape[1] + 2]
    if len(parts) < 2:
        return None
    floor = np.diag(1e-12 * regressors.var(axis=0))
    scales = [np.atleast_2d(np.cov(part.T)) + floor for part in parts]
    return Mixture.of([*map(len, parts)], [part.mean(axis=0) for part in parts], scales)


class Stage:
    """Emulators fitted to the simulations inside ``region``; None is the whole prior.

    ``observed`` has a row for each data set, and NaN where it lacks a summary. Data sets that lack
    the same ones share an emulator. ``shape`` is that of whole data.

    Attributes
    ----------
    parts : list of (ndarray, Emulator)
        The columns that each emulator sees, with the one for the most data sets first.
    rows : ndarray of int
        The simulations that they were fitted to.
    """

    def __init__(
        self,
        space: ParameterSpace,
        observed: np.ndarray,
        shape: tuple[int, ...] | None,
        simulations: Simulations,
        region: Region | None,
        rng: np.random.Generator,
        *,
        rough: bool,
        left_out: np.ndarray | None = None,
    ) -> None:
        self.space, self.region, self.n_datasets = space, region, len(observed)
        depths = np.zeros(len(simulations)) if region is None else region.depth(simulations.points)
        if left_out is not None:
            depths[left_out] = np.nan
        self.rows = (depths <= 1).nonzero()[0]
        rows = self.rows
        if rough and len(rows) > _MAX_ROUGH_ROWS:
            rows = np.sort(rng.choice(rows, _MAX_ROUGH_ROWS, replace=False))
        outer = (depths > 1).nonzero()[0]
        outer = outer[np.argsort(depths[outer], kind="stable")[:MAX_OUTER_ROWS]]
        points = space.regressors(simulations.points)
        self._levels = {
            column: levels
            for column in range(points.shape[1])
            if len(levels := np.unique(points[rows, column])) <= min(_FEW_LEVELS, len(rows) / 4)
        }
        modes = None if region is None else _modes(region, simulations.points[rows], points[rows])
        basis = Basis(points[rows], modes, space.regressors.logged)
        each = _groups(observed, simulations.summaries, rows)
        self.parts: list[tuple[np.ndarray, Emulator]] = []
        for number in np.argsort(-np.bincount(each), kind="stable"):
            seen = np.isfinite(observed[each == number][0])
            columns = seen.nonzero()[0]
            emulator = Emulator(
                Rows(points[rows], simulations.summaries[np.ix_(rows, columns)]),
                observed[np.ix_(each == number, columns)],
                rng,
                outer=Rows(points[outer], simulations.summaries[np.ix_(outer, columns)]),
                basis=basis,
                layout=None if shape is None else Layout(seen.reshape(shape)),
                rough=rough,
            )
            self.parts.append((columns, emulator))

    @property
    def emulator(self) -> Emulator:
        """The emulator of the most data sets."""
        return self.parts[0][1]

    def use_empirical(self, rng: np.random.Generator) -> None:
        """Put the empirical likelihood in the place of the mixture."""
        for _, emulator in self.parts:
            if (density := emulator.density) is not None:
                density.empirical = EmpiricalDensity(density.residuals, rng)

    def log_likelihood(
        self, points: np.ndarray, rng: np.random.Generator | None = None, tried_only: bool = False
    ) -> np.ndarray:
        """Evaluate at points; with ``tried_only``, it is zero at levels that were not simulated."""
        points = self.space.regressors(points)
        total = sum(emulator.log_likelihood(points, rng) for _, emulator in self.parts)
        for column, levels in self._levels.items() if tried_only else ():
            total = np.where(np.isin(points[:, column], levels), total, -np.inf)
        return np.asarray(total)

    def population(
        self, size: int, reach: float, rng: np.random.Generator, tried_only: bool = False
    ) -> Population:
        """Start a population on its way to this stage's posterior."""

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            return self.log_likelihood(points, rng, tried_only)

        return Population(self.space, log_likelihood, self.region, reach, size, rng)

    def strays(self, simulations: Simulations, region: Region) -> np.ndarray:
        """List the simulations outside ``region`` that are like the data, to this stage's surprise.

        The emulator puts the data far from their points, yet each has gone most of the way to the
        data in the summaries where it is far too. There may be a mode there. The nearest come
        first.
        """
        columns, emulator = self.parts[0]
        rows = region.depth(simulations.points) > _CLEAR_OUTSIDE
        if self.region is not None:
            rows &= self.region.depth(simulations.points) <= _CLEAR_OUTSIDE
        found = rows.nonzero()[0][-_MAX_ROUGH_ROWS:]
        if emulator.density is None or self.n_datasets > 1 or not len(found):
            return found[:0]
        cases = emulator.cases(simulations.summaries[np.ix_(found, columns)])
        points = self.space.regressors(simulations.points[found])
        theirs, ours = (emulator.residuals(points, own) for own in (cases, emulator.observed))
        gaps = np.square(theirs - ours).sum(axis=1) / 2
        surprising = np.abs(theirs) > -special.ndtri(_SURPRISE / theirs.size)
        towards = theirs * np.sign(ours) > _MOST_OF_THE_WAY * np.abs(ours)
        stray = (
            emulator.modelled(cases) & surprising.any(axis=1) & (towards | ~surprising).all(axis=1)
        )
        return found[stray][np.argsort(gaps[stray], kind="stable")]

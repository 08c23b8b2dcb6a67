"""What the estimators that have a likelihood offer after a fit: a look at it, and at replicates."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from abcel.estimators.outputs import FittedOutputs
from abcel.exceptions import SimulatorError
from abcel.linalg import whitener
from abcel.prior import ParameterSpace
from abcel.prior.points import one_point
from abcel.randomness import Seed, stream
from abcel.results.profile import log_posterior_grid
from abcel.validation import check_integer


class ProbesLikelihood(FittedOutputs):
    """A subclass says how its likelihood is evaluated."""

    @abstractmethod
    def _log_likelihoods(self, points: np.ndarray, inside: np.ndarray, seed: int) -> np.ndarray:
        """Estimate the log-likelihood once at each of the points that are ``inside`` the prior."""

    @abstractmethod
    def _n_replicates(self) -> int: ...

    def _grid_space(self) -> ParameterSpace:
        return self._run.experiment.space

    def log_posterior(
        self, grid: Any, n_repeats: int = 100, *, random_state: Seed = None
    ) -> xr.Dataset:
        """Estimate the unnormalised log-posterior, repeatedly, on a grid.

        Parameters
        ----------
        grid : mapping
            Values for some of the parameters, whose product is the grid. A single number holds
            a parameter there; one left out is held at the draw nearest the posterior median.
            With one parameter, its values alone will do.
        n_repeats : int, default=100
            Independent estimates at each point, of m simulations each. ``RecycledABCel`` simulates
            nothing, and its likelihood is zero outside the region of its last waves.
        random_state : int, Generator or None, default=None
            None takes the fit's seed.

        Returns
        -------
        xarray.Dataset
            ``lp`` (grid..., repeat), each estimate, minus infinity where the likelihood or the
            prior is zero; ``log_posterior``, the log of their mean exponential, which is what
            the samplers target; and ``feasible_share``.
        """
        self._fitted()
        check_integer("n_repeats", n_repeats)
        evaluate = partial(self._log_likelihoods, seed=self._seed(random_state))
        return log_posterior_grid(self._grid_space(), evaluate, grid, self._centre(), n_repeats)

    def replicates(
        self, at: Mapping[str, Any] | None = None, *, random_state: Seed = None
    ) -> xr.DataArray:
        """Simulate the m replicates of one estimate of the likelihood.

        Parameters
        ----------
        at : mapping, optional
            A value for each parameter; by default the posterior's centre.
        random_state : int, Generator or None, default=None
            None takes the fit's seed.

        Returns
        -------
        xarray.DataArray
            Their summaries, with dimensions (replicate, summary).
        """
        experiment = self._fitted().experiment
        space, rng = experiment.space, stream(self._seed(random_state), "replicates")
        values = self._centre() if at is None else space.values(one_point(space, at, "at"))[0]
        with np.errstate(all="ignore"), experiment.simulator.kept():
            cloud = experiment.replicates(values, self._n_replicates(), rng).summaries
        if cloud is None:
            raise SimulatorError(
                f"Nearly all simulations fail at {space.arguments(values)}. Choose another point."
            )
        return xr.DataArray(cloud, {"summary": experiment.names}, ("replicate", "summary"))

    def _centre(self) -> np.ndarray:
        """Return the values of the draw nearest the median, which may itself lie between modes."""
        values = self._values()
        offsets = values - np.median(values, axis=0)
        row = np.square(offsets @ whitener(values)).sum(axis=1).argmin()
        return self._run.space.values(np.concatenate(self._run.draws.points)[[row]])[0]

"""emcee's ensemble of walkers, pseudo-marginal.

emcee keeps the log-probability of each walker's position, as a pseudo-marginal sampler must, so
it is given the starts' known values. It ignores Generators, so each step's seed goes in through
its state.
"""

import numpy as np

from abcel.samplers.chains import ChainSampler, Step
from abcel.search.target import Estimate

_MIN_WALKERS = 12  # with fewer, the differences between walkers give too few directions
_WALKERS_PER_PARAMETER = 4  # twice emcee's minimum, as noise leaves some walkers stuck
_STRETCH_SHARE = 0.2  # of the moves; differential evolution mixes faster on all but curved shapes
_STEP_SPREAD = 0.25  # of a move's length, so that some are short enough for a noisy target


class Ensemble(ChainSampler):
    """Differential-evolution moves, with some stretch moves to follow curved shapes."""

    @staticmethod
    def default_chains(dimension: int) -> int:
        return max(_MIN_WALKERS, _WALKERS_PER_PARAMETER * dimension)

    @staticmethod
    def min_chains(dimension: int) -> int:
        """Return the fewest walkers that can span the space from either half."""
        return 2 * dimension + 2

    def advance(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        import emcee

        halves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        errors: list[BaseException] = []

        def log_probability(points: np.ndarray) -> np.ndarray:
            try:
                if errors:
                    return np.full(len(points), -np.inf)
                log_prior = self.target.space.log_density(points)
                key = ("walker", step, len(halves))
                estimates = self.target.evaluate(points, log_prior > -np.inf, key)
            except BaseException as error:  # emcee would print its own account of it
                errors.append(error)
                return np.full(len(points), -np.inf)
            halves.append((points.copy(), log_prior, estimates))
            return log_prior + Estimate.of(estimates).log_likelihood

        moves = [
            (emcee.moves.DEMove(sigma=_STEP_SPREAD, randomize_split=False), 1 - _STRETCH_SHARE),
            (emcee.moves.StretchMove(randomize_split=False), _STRETCH_SHARE),
        ]
        sampler = emcee.EnsembleSampler(
            len(rows), self.d, log_probability, moves=moves, vectorize=True
        )
        path = np.empty((stop - start, *rows.shape))
        for step in range(start, stop):
            # The walkers are shuffled here, so that each proposal is known to belong to one.
            rng = self.target.rng("ensemble", step)
            order = rng.permutation(len(rows))
            rows = rows.copy()
            here, kept = Step.of(rows), Estimate.of(rows)
            state = emcee.State(
                here.point[order],
                log_prob=(here.log_prior + kept.log_likelihood)[order],
                random_state=("MT19937", rng.integers(2**32, size=624, dtype=np.uint32), 624),
            )
            halves.clear()
            (state,) = sampler.sample(
                state, iterations=1, store=False, skip_initial_state_check=True
            )
            if errors:
                raise errors[0]
            for half, (points, log_prior, estimates) in enumerate(halves):
                walkers = order[half::2]
                accepted = (state.coords[half::2] == points).all(axis=1) & (
                    state.log_prob[half::2] == log_prior + Estimate.of(estimates).log_likelihood
                )
                moved, tried = walkers[accepted], Estimate.of(estimates)
                here.accepted[walkers] = accepted
                here.point[moved], here.log_prior[moved] = points[accepted], log_prior[accepted]
                here.estimate[moved] = estimates[accepted]
                for name in ("status", "n_simulations", "n_failed"):
                    getattr(kept, name)[walkers] = getattr(tried, name)
            path[step - start] = rows
        return path

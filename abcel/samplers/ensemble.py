"""emcee's ensemble of walkers, pseudo-marginal.

emcee keeps the log-probability of each walker's position, as a pseudo-marginal sampler must, so
it is given the starts' known values. It ignores Generators, so each step's seed goes in through
its state.
"""

import numpy as np

from abcel.samplers.chains import ACCEPTED, LOG_ESTIMATE, LOG_PRIOR, TERMS, ChainSampler
from abcel.samplers.target import LOG_LIKELIHOOD, STATUS


class Ensemble(ChainSampler):
    """Differential-evolution moves, with some stretch moves to follow curved shapes."""

    @staticmethod
    def default_chains(dimension: int) -> int:
        return max(12, 4 * dimension)

    @staticmethod
    def min_chains(dimension: int) -> int:
        """Return the fewest walkers that can span the space from either half."""
        return 2 * dimension + 2

    def advance(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        import emcee

        halves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

        def log_probability(points: np.ndarray) -> np.ndarray:
            log_prior = self.target.space.log_density(points)
            estimates = self.target.evaluate(
                points, log_prior > -np.inf, ("walker", step, len(halves))
            )
            halves.append((points.copy(), log_prior, estimates))
            return log_prior + estimates[:, LOG_LIKELIHOOD]

        moves = [
            (emcee.moves.DEMove(sigma=0.25, randomize_split=False), 0.8),
            (emcee.moves.StretchMove(randomize_split=False), 0.2),
        ]
        sampler = emcee.EnsembleSampler(
            len(rows), self.d, log_probability, moves=moves, vectorize=True
        )
        path = np.empty((stop - start, *rows.shape))
        for step in range(start, stop):
            # The walkers are shuffled here, so that each proposal is known to belong to one.
            rng = self.target.rng("ensemble", step)
            order = rng.permutation(len(rows))
            state = emcee.State(
                rows[order, : self.d],
                log_prob=rows[order, LOG_PRIOR] + rows[order, LOG_ESTIMATE],
                random_state=("MT19937", rng.integers(2**32, size=624, dtype=np.uint32), 624),
            )
            halves.clear()
            (state,) = sampler.sample(
                state, iterations=1, store=False, skip_initial_state_check=True
            )
            rows = rows.copy()
            for half, (points, log_prior, estimates) in enumerate(halves):
                walkers = order[half::2]
                accepted = (state.coords[half::2] == points).all(axis=1) & (
                    state.log_prob[half::2] == log_prior + estimates[:, LOG_LIKELIHOOD]
                )
                moved = walkers[accepted]
                rows[walkers, ACCEPTED], rows[walkers, -3:] = accepted, estimates[:, STATUS:]
                rows[moved, : self.d], rows[moved, LOG_PRIOR] = (
                    points[accepted],
                    log_prior[accepted],
                )
                rows[moved, TERMS] = estimates[accepted, :STATUS]
            path[step - start] = rows
        return path

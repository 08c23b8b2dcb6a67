"""Adaptive importance sampling of the same posterior as the chains.

A noisy, unbiased likelihood may stand in the weights as it does in a chain. Each round draws from
a mixture fitted to the weighted points so far, with a heavy-tailed defensive part on every mode
of the search. All rounds are reused: a point is weighed against the average of all proposals
(Cornuet, Marin, Mira and Robert's adaptive multiple importance sampling).

That narrows the posterior by a share of about d² / ESS for d parameters, because an outlying point
draws the later proposals towards itself and so lowers its own weight. With many parameters, those
weights therefore only steer the proposals, and the result weighs each point against its own.
"""

import warnings

import numpy as np
from arviz_stats.base import array_stats

from abcel.samplers.clustering import fit_mixture
from abcel.samplers.mixture import Mixture
from abcel.samplers.start import Start
from abcel.samplers.target import (
    ESTIMATE_SIZE,
    LOG_LIKELIHOOD,
    Draws,
    Goal,
    Target,
    estimate_stats,
    evaluation_counts,
)
from abcel.samplers.weights import effective_size, moments, normalised, resample, tempered

MAX_PARETO_K = 0.7
MAX_POINTS_PER_EFFECTIVE_DRAW = 125  # for each parameter
DRAWS_PER_EFFECTIVE_DRAW = 4  # so that resampling adds next to no error
_GROWTH = 0.4  # a round's size, as a share of all before it
_CHECKS_PER_ROUND = 8
_MAX_POOLED_PARAMETERS = 4


class ImportanceSampler:
    """Runs rounds from a start until the goal or the cap."""

    def __init__(self, target: Target, start: Start, goal: Goal) -> None:
        self.target, self.start, self.goal = target, start, goal
        self.d = target.space.dimension
        # With more parameters than summaries the posterior is a ridge, and may have a thin arm
        # that the search has left behind.
        self._ridge = self.d > len(target.density.experiment.observed)
        self._pooled = self.d <= _MAX_POOLED_PARAMETERS
        self._proposals: list[Mixture] = []

    @staticmethod
    def default_chains(dimension: int) -> int:
        """Return the number of chains of resampled draws."""
        return 1

    def run(self) -> None:
        """Sample until the weights are worth the goal and can be trusted."""
        target, progress = self.target, self.target.journal.progress
        wanted = max(self.goal.target_ess, (self.goal.n_draws or 0) / DRAWS_PER_EFFECTIVE_DRAW)
        cap = MAX_POINTS_PER_EFFECTIVE_DRAW * max(self.d, 2) * max(wanted, 100)
        progress.stage("sampling")
        fitted = self.start.mixture
        points, log_joint = np.empty((0, self.d)), np.empty(0)  # those with a weight
        log_mass = np.empty(0)  # the log of the proposals' densities times their counts, summed
        log_own = np.empty(0)  # what stands for log_mass where each round is weighed alone
        counts: list[int] = []
        ess = 0.0
        while sum(counts) < cap:
            proposal, number = self._defend(fitted), len(counts)
            self._proposals.append(proposal)
            size = max(100 + 40 * self.d, int(_GROWTH * sum(counts)))
            new, _ = proposal.sample(size, target.rng("importance", number))
            log_prior = target.space.log_density(new)
            old_density, density = proposal.log_density(points), proposal.log_density(new)
            new_mass, new_own = self._log_mass(new, counts), density - _log_worth(sum(counts))
            n_checks = _CHECKS_PER_ROUND if number > 1 and ess + size >= wanted else 1
            for n in np.linspace(0, size, n_checks + 1).astype(int)[1:].tolist():
                joint = (
                    log_prior[:n] + self._evaluate(number, new[:n], log_prior)[:, LOG_LIKELIHOOD]
                )
                kept = (joint > -np.inf).nonzero()[0]
                mass = np.logaddexp(
                    np.append(log_mass, new_mass[kept]),
                    np.log(n) + np.append(old_density, density[kept]),
                )
                log_weights = np.append(log_joint, joint[kept]) - mass
                own = np.append(log_own, new_own[kept])
                final = log_weights if self._pooled else np.append(log_joint, joint[kept]) - own
                ess = effective_size(normalised(final)) if len(mass) else 0.0
                progress.say(f"ESS {ess:.0f} of {wanted:.0f}")
                if (
                    number > 1
                    and ess >= wanted
                    and (ess >= 4 * wanted or _pareto_k(final) <= MAX_PARETO_K)
                ):
                    return
            points, log_joint = np.vstack([points, new[kept]]), np.append(log_joint, joint[kept])
            log_mass, log_own = mass, own
            counts.append(size)
            if len(points):
                fitted = self._refit(fitted, points, log_weights)

    def _evaluate(self, number: int, points: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        def compute(start: int, stop: int) -> np.ndarray:
            inside = log_prior[start:stop] > -np.inf
            return self.target.evaluate(points[start:stop], inside, ("point", number), start)

        return self.target.record(f"importance/{number}", points, compute, self.target.m)

    def _log_mass(self, points: np.ndarray, counts: list[int]) -> np.ndarray:
        total = np.full(len(points), -np.inf)
        for proposal, count in zip(self._proposals, counts, strict=False):
            if count:
                total = np.logaddexp(total, np.log(count) + proposal.log_density(points))
        return total

    def _defend(self, fitted: Mixture) -> Mixture:
        """Widen a fit, as the noise is greatest in the tails, and add the heavy-tailed parts."""
        proposal = Mixture.blend(
            (0.9, fitted.widened(1.15, 15, power=0.8)),
            (0.05, fitted.widened(2, 3, power=0.5)),
            (0.05, self.start.mixture.widened(1.5, 3, power=0)),
        )
        return Mixture.blend((0.4, proposal), (0.6, self.start.wide)) if self._ridge else proposal

    def _refit(self, previous: Mixture, points: np.ndarray, log_weights: np.ndarray) -> Mixture:
        weights = tempered(log_weights, min(len(points) / 4, 10 * (self.d + 2)))
        fitted = fit_mixture(points, weights, previous.moments()[1])
        # While the points are few, they must not be the only guide.
        trust = effective_size(weights) / (effective_size(weights) + 2 * (self.d + 2))
        return (
            fitted
            if trust > 0.85
            else Mixture.blend((trust, fitted), (1 - trust, self.start.mixture))
        )

    def draws(self) -> Draws | None:
        """Resample the points so far into one chain."""
        space, width = self.target.space, self.d + ESTIMATE_SIZE
        tables = [self.target.journal.rows(f"importance/{i}") for i in range(len(self._proposals))]
        rows = np.vstack([np.empty((0, width)), *(table.reshape(-1, width) for table in tables)])
        counts = evaluation_counts(rows[:, self.d :])
        sizes = [len(table) for table in tables]
        feasible = rows[:, self.d + LOG_LIKELIHOOD] > -np.inf
        rows, rounds = rows[feasible], np.repeat(np.arange(len(sizes)), sizes)[feasible]
        if not len(rows):
            return None
        points, estimates = rows[:, : self.d], rows[:, self.d :]
        log_weights = space.log_density(points) + estimates[:, LOG_LIKELIHOOD]
        if self._pooled:
            log_weights -= self._log_mass(points, sizes)
        else:
            for number, proposal in enumerate(self._proposals):
                own = rounds == number
                worth = _log_worth(sum(sizes[:number]))
                log_weights[own] -= proposal.log_density(points[own]) - worth
        weights = normalised(log_weights)
        ess, pareto_k = effective_size(weights), _pareto_k(log_weights)
        n = self.goal.n_draws or int(DRAWS_PER_EFFECTIVE_DRAW * ess)
        # Copies of a point stay side by side, where tools for chains see that they are copies.
        rng = self.target.rng("resample")
        order = rng.permutation(len(points))
        picked = order[resample(weights[order], n, rng.random())]
        values = space.values(points)
        mean, covariance = moments(values, weights)
        variance = np.square(weights) @ np.square(values - mean)
        variance += np.diag(covariance) * _resampling_noise(weights, n)
        stats = estimate_stats(space.log_prior(points[picked]), estimates[picked])
        stats["accepted"] = np.diff(picked, prepend=-1) != 0
        draws = Draws(
            points[None, picked],
            {name: column[None] for name, column in stats.items()},
            np.full(len(mean), min(ess, n)),
            np.full(len(mean), np.nan),
            np.sqrt(variance),
            {"pareto_k": pareto_k, "n_modes": len(self.start.mode_masses())} | counts,
            weighted=(points, weights),
        )
        if not pareto_k <= MAX_PARETO_K:
            draws.problems.append(
                f"The importance weights cannot be trusted: Pareto k is {pareto_k:.2f}, above "
                f"{MAX_PARETO_K}. Raise target_ess or m, or use sampler='adaptive'."
            )
        return draws


def _log_worth(n_before: int) -> float:
    """Give more say to a round whose proposal was fitted to more points."""
    return 0.5 * np.log(n_before + 25)


def _resampling_noise(weights: np.ndarray, n: int) -> float:
    """Return the variance that resampling adds to a mean, for values of unit variance."""
    fraction = n * weights % 1
    return float((fraction * (1 - fraction)).sum() / n**2)


def _pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' upper tail; infinite where they are too few to tell."""
    if len(log_weights) < 25:
        return np.inf
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a high k is reported by the caller
        return float(array_stats.psislw(-log_weights)[1])

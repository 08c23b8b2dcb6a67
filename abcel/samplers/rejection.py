"""Rejection sampling in bounded memory: only the nearest simulations so far are held."""

import numpy as np

from abcel.exceptions import SimulatorError, SupportError
from abcel.execution.journal import COUNTS, Journal
from abcel.execution.workers import Workers
from abcel.randomness import stream
from abcel.samplers.adjustment import adjust
from abcel.samplers.target import Draws
from abcel.search.support import out_of_reach
from abcel.simulation import Experiment
from abcel.simulation.degeneracy import check_clouds
from abcel.simulation.misfit import typical_size

BLOCK = 200  # simulations that share a random stream
SCALE_BLOCKS = 50  # the first blocks, which set the scale of the distance
_EARLY_MARGIN = 0.5  # of the first blocks' range: later ones may still reach that far beyond it
_MIN_INSIDE = 0.9  # of the adjusted draws; losing more distorts the posterior
_WAVE_VALUES = 1_000_000  # numbers that are gathered before the farthest are dropped


def _simulate_block(experiment: Experiment, seed: int, block: int, size: int) -> np.ndarray:
    """Return rows of point, summaries, and the counts of simulations and failures."""
    rng = stream(seed, "rejection", block)
    points = experiment.space.sample(size, rng)
    summaries = experiment.summaries_at(points, rng)
    rows = np.full((BLOCK, points.shape[1] + summaries.shape[1] + 2), np.nan)
    rows[:, COUNTS] = 0
    failed = ~np.isfinite(summaries).all(axis=1)
    rows[:size] = np.column_stack([points, summaries, np.ones(size), failed])
    return rows


class RejectionSampler:
    """Keeps the share ``tolerance`` of ``n_simulations`` prior draws that lie nearest the data."""

    def __init__(
        self,
        workers: Workers,
        journal: Journal,
        seed: int,
        n_simulations: int,
        tolerance: float,
        adjustment: str | None,
    ) -> None:
        self.workers, self.journal, self.seed = workers, journal, seed
        self.n_simulations, self.tolerance, self.adjustment = n_simulations, tolerance, adjustment
        self.experiment: Experiment = workers.model
        self.d = self.experiment.space.dimension
        self._n_blocks = -(-n_simulations // BLOCK)
        self._scale: np.ndarray | None = None
        self._wave = "scale"

    def run(self) -> None:
        """Simulate the first blocks for the scale, and the rest in waves."""
        journal, experiment = self.journal, self.experiment
        journal.progress.stage("simulating", self.n_simulations)
        done = min(SCALE_BLOCKS, self._n_blocks)
        first = self._succeeded(self._simulate("scale", 0, done))[:, self.d :]
        if len(first) < 2:
            raise SimulatorError(
                "Nearly all simulations from the prior gave NaN or infinite data or summaries. "
                "Narrow the prior to where the simulator works."
            )
        check_clouds([first], experiment.names)
        self._check_reach(first, margin=_EARLY_MARGIN)
        # The last row of "nearest" holds the blocks, simulations and failures of past waves.
        stored = journal.stored("nearest")
        if len(stored):
            journal.count(*stored[-1, 1:3])
        else:
            self._keep(self._succeeded(journal.rows("scale")), (done, 0, 0))
        wave_size = max(_WAVE_VALUES // (BLOCK * (self.d + first.shape[1] + 2)), 1)
        while (done := int(journal.stored("nearest")[-1, 0])) < self._n_blocks:
            self._wave = f"wave/{done}"
            stop = min(done + wave_size, self._n_blocks)
            rows = self._simulate(self._wave, done, stop)
            stored = journal.stored("nearest")
            counts = stored[-1, 1:3] + rows[..., COUNTS].sum(axis=(0, 1))
            self._keep(np.vstack([stored[:-1, :-1], self._succeeded(rows)]), (stop, *counts))
        self._check_reach(np.vstack([first, journal.stored("nearest")[:-1, self.d : -1]]), margin=0)

    def _simulate(self, name: str, first: int, stop: int) -> np.ndarray:
        def compute(start: int, end: int) -> np.ndarray:
            blocks = range(first + start, first + end)
            tasks = [(self.seed, i, min(BLOCK, self.n_simulations - i * BLOCK)) for i in blocks]
            return np.array(self.workers.map(_simulate_block, tasks))

        return self.journal.extend(name, stop - first, compute, BLOCK)

    def _succeeded(self, blocks: np.ndarray) -> np.ndarray:
        rows = blocks.reshape(-1, self.d + len(self.experiment.observed) + 2)[:, :-2]
        return rows[np.isfinite(rows).all(axis=1)]

    def _nearest(self, rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nearest rows in their own order, with their offsets and distances."""
        if self._scale is None:
            first = self._succeeded(self.journal.rows("scale"))[:, self.d :]
            scale = typical_size(first - np.median(first, axis=0))
            self._scale = np.where(scale > 0, scale, 1)
        with np.errstate(over="ignore"):
            offsets = (rows[:, self.d :] - self.experiment.observed) / self._scale
            distances = np.linalg.norm(offsets, axis=1)
        kept = np.sort(np.argsort(distances, kind="stable")[:n])  # of tied draws, the earliest
        return rows[kept], offsets[kept], distances[kept]

    def _keep(self, rows: np.ndarray, tally: tuple[float, ...]) -> None:
        rows, _, _ = self._nearest(rows, round(self.tolerance * self.n_simulations))
        table = np.zeros((len(rows) + 1, rows.shape[1] + 1))
        table[:-1, :-1], table[-1, :3] = rows, tally
        self.journal.replace(
            "nearest", table, dropping=self._wave if self._wave != "scale" else None
        )

    def _check_reach(self, summaries: np.ndarray, margin: float) -> None:
        """Refuse data beyond all simulations by more than ``margin`` times their range."""
        observed = self.experiment.observed
        low, high = summaries.min(axis=0), summaries.max(axis=0)
        flags = np.maximum(low - observed, observed - high) > margin * (high - low)
        if flags.any():
            raise SupportError(
                "No simulation from the prior reaches the observed summaries: "
                f"{out_of_reach(self.experiment.names, observed, summaries, flags)}. Widen or "
                "move the prior, check the model and the data's units, or simulate more."
            )

    def draws(self) -> Draws | None:
        """Keep the share ``tolerance`` of the simulations so far, and adjust them."""
        journal = self.journal
        first = journal.rows("scale")
        if len(self._succeeded(first)) < 2:
            return None
        stored = journal.stored("nearest")
        rows = stored[:-1, :-1] if len(stored) else self._succeeded(first)
        counts = first[..., COUNTS].sum(axis=(0, 1)) + (stored[-1, 1:3] if len(stored) else 0)
        if (
            len(stored)
            and self._wave == f"wave/{int(stored[-1, 0])}"
            and len(journal.rows(self._wave))
        ):
            rows = np.vstack([rows, self._succeeded(journal.rows(self._wave))])
            counts += journal.rows(self._wave)[..., COUNTS].sum(axis=(0, 1))
        rows, offsets, distances = self._nearest(rows, max(round(self.tolerance * counts[0]), 2))
        space, points = self.experiment.space, rows[:, : self.d]
        problems = []
        if self.adjustment is not None:
            adjusted = adjust(space, points, offsets, distances, self.adjustment)
            inside = np.isfinite(space.log_density(adjusted))
            if inside.mean() < _MIN_INSIDE:
                problems.append(
                    f"The adjustment took {1 - inside.mean():.0%} of the draws out of the prior's "
                    "support. Lower the tolerance, or set adjustment=None."
                )
            if inside.sum() >= 2:
                points, distances = adjusted[inside], distances[inside]
        sd = space.unwrapped(space.values(points)).std(axis=0, ddof=1)
        return Draws(
            points[None],
            {"distance": distances[None], "accepted": np.ones((1, len(points)), bool)},
            np.full(len(sd), float(len(points))),
            np.full(len(sd), np.nan),
            sd / np.sqrt(len(points)),
            {
                "max_distance": float(distances.max()),
                "n_outside_prior": len(rows) - len(points),
                "failed_share": float(counts[1] / counts[0]),
            },
            problems,
        )

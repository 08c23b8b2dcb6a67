"""The likelihood of the observed summaries, learnt from one simulation at each of many points.

It is a product of three kinds of factor.

1. The *sieve*: the chance of passing each of some tests that the data pass. They ask whether a
   simulation succeeded, lies in the data's own lump, or has a value that is common and observed.
2. The density of the continuous summaries of those that pass, reduced first if they are many.
3. The chance of any other common values, given the continuous ones.

Together they are a distribution for any simulation, so the emulator can be tested on fresh ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from abcel.likelihoods.cells import cell_width
from abcel.recycling.emulation import events
from abcel.recycling.emulation.basis import Basis
from abcel.recycling.emulation.density import SummaryDensity
from abcel.recycling.emulation.events import Chance
from abcel.recycling.emulation.redundancy import not_derived
from abcel.recycling.emulation.regression import Design
from abcel.recycling.reduction import Layout, Reduction, natural
from abcel.recycling.reduction.features import varies_by_factors
from abcel.recycling.reduction.plane import Plane
from abcel.recycling.reduction.projection import MANY
from abcel.simulation.degeneracy import independent_summaries

MAX_OUTER_ROWS = 1500  # show the directions of a reduction as well as more
MIN_ROWS = 12  # for a density: with fewer, only the chances steer
_MAX_DIRECT = 16  # summaries that are modelled as they are, unless the parameters are many
_ROWS_PER_DIRECT = 12  # simulations for each of those
_SIEVED = 0.3  # the share of simulations that the tests for common values must leave
_ON_A_PLANE = 0.5  # of many parameters, that must move the mean; weak ones show only later
_FEW_ROWS = 20  # for each of few parameters, below which only a plane can be learnt in full
_MAX_EXTRA = 6.0  # residuals are held here in a logistic regression
_MAX_VALUES = 2_000_000  # in one array of an evaluation


@dataclass(frozen=True)
class Rows:
    """Simulations: their points (n, d) and summaries (n, r), which are NaN where they failed."""

    points: np.ndarray
    summaries: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(self.points[rows], self.summaries[rows])


@dataclass(frozen=True)
class Cases:
    """Data sets as the emulator sees them."""

    n_passed: np.ndarray  # tests of the sieve, before the first that was not
    rescaled: np.ndarray  # (n, continuous summaries)
    log_slope: np.ndarray  # of that rescaling, and of spreading a count over its cell
    atoms: np.ndarray  # (n, common values), whether each was hit


def is_direct(r: int, d: int, n: int) -> bool:
    """Tell whether r summaries of d parameters are modelled as they are, from n simulations."""
    return r <= max(2 * d + 2, min(_MAX_DIRECT, n // _ROWS_PER_DIRECT))


class Emulator:
    """Fits simulations, for ``observed`` summaries with a row for each data set.

    ``outer`` simulations lie outside the region, and only help a reduction. A ``rough``
    fit is quicker, and serves to steer the next wave.

    Attributes
    ----------
    density : SummaryDensity or None
    reduction : Reduction or None
    n_rows, needs_rows : int, bool
        The simulations that passed the sieve, and whether more than their number matters.
    n_used : int
        The summaries, after any reduction, that the density and the common values cover.
    """

    def __init__(
        self,
        rows: Rows,
        observed: np.ndarray,
        rng: np.random.Generator,
        *,
        outer: Rows | None = None,
        basis: Basis | None = None,
        layout: Layout | None = None,
        rough: bool = False,
    ) -> None:
        self.basis, self._rough = basis or Basis(rows.points), rough
        self._design = Design(self.basis(rows.points), self.basis.groups)
        self._sieve: list[tuple[events.Test, Chance]] = []
        self._atoms: list[tuple[int, float, Chance]] = []
        self.reduction: Reduction | Plane | natural.NaturalSlopes | None = None
        self.density: SummaryDensity | None = None
        self._continuous, self._cells = np.empty(0, int), np.empty(0)
        rows = self._sift(rows, events.succeeded)
        (n, r), d = rows.summaries.shape, rows.points.shape[1]
        direct = is_direct(r, d, n)
        if n >= MIN_ROWS:
            rows = self._sift_common(rows, observed, direct)
            if lump := events.own_lump(rows.summaries, observed, direct):
                rows = self._sift(rows, lump)
        if len(rows) >= MIN_ROWS:
            summaries, own = rows.summaries, observed
            if not direct and np.ptp(summaries, axis=0).any():
                self.reduction = self._reduce(rows, outer, layout, observed[0])
                summaries, own = self.reduction.summaries, self.reduction(observed)
            self._fit(rows.points, summaries, own, rough, rng)
        del self._design
        # Where all that pass the sieve are the data themselves, the chances say everything.
        self.n_rows = len(rows)
        self.needs_rows = (
            len(rows) < events.FEWEST or not events.equal(rows.summaries, observed[0]).all()
        )
        self.n_used = len(self._continuous) + len({column for column, _, _ in self._atoms})
        self.observed = self.cases(observed)

    def _sift(self, rows: Rows, test: events.Test) -> Rows:
        passed = test(rows.summaries)
        if passed.all():
            return rows
        self._sieve.append((test, Chance(self._design, passed, first=self.basis.scales)))
        if passed.any():
            self._design = Design(self._design.columns[passed], self._design.groups)
        return rows[passed]

    def _sift_common(self, rows: Rows, observed: np.ndarray, direct: bool) -> Rows:
        """Sift by common values that all data sets have, or lack; or by the data as a whole."""
        shared, fewest = np.ptp(observed, axis=0) == 0, _SIEVED * len(rows)
        if not direct:
            test = partial(events.matches, shared.nonzero()[0], observed[0, shared])
            hit = shared.all() and events.is_atom(test(rows.summaries).astype(float), np.ones(1))
            return self._sift(rows, test) if hit else rows
        for _ in range(shared.sum()):
            hits = events.equal(rows.summaries, observed[0]).sum(axis=0) * shared
            hits[hits == len(rows)] = 0
            if hits.max() < max(fewest, MIN_ROWS):
                break
            column = hits.argmax(keepdims=True)
            rows = self._sift(rows, partial(events.matches, column, observed[0, column]))
        for j, own in enumerate(observed.T):
            value = events.spike(rows.summaries[:, j])
            test = partial(events.misses, j, value)
            if not events.equal(own, value).any() and test(rows.summaries).sum() >= max(
                fewest / 2, MIN_ROWS
            ):
                rows = self._sift(rows, test)
        return rows

    def _reduce(
        self, rows: Rows, outer: Rows | None, layout: Layout | None, observed: np.ndarray
    ) -> Reduction | Plane | natural.NaturalSlopes:
        wide, (r, d) = None, (len(observed), rows.points.shape[1])
        if outer is not None:
            outer = outer[self._n_passed(outer.summaries) == len(self._sieve)]
            outer = outer if len(outer) >= 4 * MIN_ROWS else None
        n, values, few = len(rows), rows.summaries, d <= MANY
        # Among counts, a cell with a few rare events would rule a plane.
        if r > 2 * d and 4 * d < n < (_FEW_ROWS * d if few else np.inf) and (observed % 1).any():
            more = None if outer is None or few else (outer.summaries, outer.points)
            logged = few and min(values.min(), observed.min()) > 0 and varies_by_factors(values)
            plane = Plane(values, rows.points, more, observed, logged)
            if plane.n_directions >= d * (1 if few else _ON_A_PLANE):
                return plane
        if outer is not None:
            nearest = outer[:MAX_OUTER_ROWS]
            wide = nearest.summaries, Basis(nearest.points).smooth(nearest.points)
        usual = Reduction(values, self.basis.smooth(rows.points), wide, layout, d)
        every = [rows] if outer is None else [rows, outer]
        if few or not natural.applies(values, sum(map(len, every)), d):
            return usual
        slopes = natural.NaturalSlopes(
            np.vstack([own.summaries for own in every]), np.vstack([own.points for own in every]), n
        )
        return usual if slopes.loses(usual.summaries, rows.points) else slopes

    def _fit(
        self,
        points: np.ndarray,
        summaries: np.ndarray,
        observed: np.ndarray,
        rough: bool,
        rng: np.random.Generator,
    ) -> None:
        atomic = np.array([*map(events.is_atom, summaries.T, observed.T)], bool)
        order = np.argsort(~atomic, kind="stable")  # of two that repeat each other, the atom stays
        useful = np.sort(order[independent_summaries(summaries[:, order])])
        self._continuous = useful[~atomic[useful]][: len(points) // 3]
        if self.reduction is None:
            own = summaries[:, self._continuous]
            self._continuous = self._continuous[not_derived(own, self._design)]
        extras = np.empty((len(points), 0))
        if len(self._continuous):
            values, own = summaries[:, self._continuous], observed[:, self._continuous]
            self._cells = np.array([*map(cell_width, values.T, own.T)])
            values = values + self._cells * (rng.random(values.shape) - 0.5)
            white = self.basis.whitened(points)
            design = Design(self._design.columns, self._design.groups, own.size)
            # For these, the errors of a straight mean, a fixed spread and no skew cancel, but
            # only all together.
            plain = isinstance(self.reduction, natural.NaturalSlopes)
            self.density = SummaryDensity(design, white, values, own, rough, rng, plain)
            extras = self.density.residuals.clip(-_MAX_EXTRA, _MAX_EXTRA)
        for column in useful[atomic[useful]]:
            # Each level is set against those after it, among the rows that hit no earlier one.
            left, hits = np.ones(len(points), bool), []
            for level in np.unique(observed[:, column]):
                hits.append(events.equal(summaries[:, column], level))
                design = Design(self._design.columns[left], self._design.groups)
                own, d = hits[-1][left], points.shape[1]
                chance = Chance(design, own, extras[left], self.basis.scales, d)
                self._atoms.append((column, level, chance))
                left &= ~hits[-1]
            extras = np.column_stack([extras, *hits])

    def _n_passed(self, summaries: np.ndarray) -> np.ndarray:
        n_passed = np.zeros(len(summaries), int)
        with np.errstate(invalid="ignore"):
            for number, (test, _) in enumerate(self._sieve):
                n_passed += (n_passed == number) & test(summaries)
        return np.where(
            events.succeeded(summaries), n_passed, np.minimum(n_passed, len(self._sieve) - 1)
        )

    def cases(self, summaries: np.ndarray, rng: np.random.Generator | None = None) -> Cases:
        """Prepare data sets. With ``rng``, counts are spread over their cells as in training."""
        n_passed = self._n_passed(summaries)
        summaries = np.nan_to_num(summaries, nan=0.0, posinf=0.0, neginf=0.0)
        if self.reduction is not None:
            summaries = self.reduction(summaries)
        values, log_slope = summaries[:, self._continuous], np.zeros(len(summaries))
        if self.density is not None:
            if rng is not None:
                values = values + self._cells * (rng.random(values.shape) - 0.5)
            values, log_slope = self.density.standardiser.rescale(values)
            log_slope = log_slope + np.log(self._cells[self._cells > 0]).sum()
        atoms = [events.equal(summaries[:, column], level) for column, level, _ in self._atoms]
        return Cases(n_passed, values, log_slope, np.reshape(atoms, (-1, len(summaries))).T > 0)

    def cells(self, r: int) -> np.ndarray | None:
        """Return each summary's cell, or zero, if the density is of all ``r`` as they are."""
        return self._cells if self.reduction is None and len(self._continuous) == r else None

    def modelled(self, cases: Cases) -> np.ndarray:
        """Tell which cases pass the whole sieve."""
        return cases.n_passed == len(self._sieve)

    def residuals(self, points: np.ndarray, cases: Cases) -> np.ndarray:
        """Return the residuals of each case's continuous summaries at its own point."""
        if self.density is None:
            return cases.rescaled
        return self.density.standardise(self.basis(points), cases.rescaled)[0]

    def log_densities(
        self, points: np.ndarray, cases: Cases, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Return the log-likelihood of every case at every point, with shape (points, cases)."""
        width = max(cases.rescaled.size * 8, len(self.basis.groups), 1)
        step = max(_MAX_VALUES // width, 1)
        parts = [
            self._log_densities(points[i : i + step], cases, rng)
            for i in range(0, len(points), step)
        ]
        return np.concatenate(parts)

    def _log_densities(
        self, points: np.ndarray, cases: Cases, rng: np.random.Generator | None
    ) -> np.ndarray:
        design = self.basis(points)[:, None]
        total, rest = np.zeros((2, len(points), len(cases.n_passed)))
        for number, (_, chance) in enumerate(self._sieve):
            total += (cases.n_passed >= number) * chance(design, cases.n_passed > number)
        extras = np.empty((*total.shape, 0))
        if self.density is not None:
            residuals, log_slope = self.density.standardise(design, cases.rescaled)
            white = self.basis.whitened(points)[:, None]
            rest = self.density(white, residuals, rng) + log_slope + cases.log_slope
            if cases is self.observed and not self._rough:
                # An error in a log-density raises the density on average, most where the
                # simulations are sparse and the data far out. That would make ghost modes.
                rest = rest - self.density.standardiser.noise(design, residuals) / 2
            extras = residuals.clip(-_MAX_EXTRA, _MAX_EXTRA)
        for chance, counted, hits, own in self._atom_terms(cases, extras):
            rest = rest + counted * chance(design, hits, own)
        return total + np.where(self.modelled(cases), rest, 0.0)

    def moves(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return how its independent errors would move the mean ``scores`` of posterior points."""
        design, cases, found = self.basis(points), self.observed, [np.empty((0, scores.shape[1]))]
        extras = np.empty((len(points), len(cases.n_passed), 0))
        if self.density is not None:
            residuals = self.density.standardise(design[:, None], cases.rescaled)[0]
            found.append(self.density.standardiser.moves(design, residuals, scores))
            extras = residuals.clip(-_MAX_EXTRA, _MAX_EXTRA)
        asked = [
            (chance, cases.n_passed >= number, cases.n_passed > number, None)
            for number, (_, chance) in enumerate(self._sieve)
        ]
        for chance, counted, happened, own in (*asked, *self._atom_terms(cases, extras)):
            surprises = happened - special.expit(chance.logits(design[:, None], own))
            weighted = (surprises * counted).sum(axis=1)[:, None] * scores
            found.append(chance.errors(design).T @ weighted / len(points))
        return np.vstack(found)

    def _atom_terms(
        self, cases: Cases, extras: np.ndarray
    ) -> Iterator[tuple[Chance, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each common value's chance, the cases that it counts and hits, and its extras."""
        columns = np.array([column for column, _, _ in self._atoms])
        for number, (column, _, chance) in enumerate(self._atoms):
            first = int((columns < column).sum())
            earlier = np.broadcast_to(cases.atoms[:, :first], (*extras.shape[:2], first))
            counted = ~np.asarray(cases.atoms[:, first:number].any(axis=1))
            yield chance, counted, cases.atoms[:, number], np.concatenate([extras, earlier], -1)

    def log_likelihood(
        self, points: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Return the log-likelihood of all the observed data. An empirical one needs ``rng``."""
        return self.log_densities(points, self.observed, rng).sum(axis=1)

"""Cutting series and lists into steps: each variable in turn, at each time in turn.

A step's context is the ``Memory`` of its own variable, a little of every other one, the time since
their last values, and where it lies. A variable that never falls, such as a running total or the
times of events, is modelled by its increments. A list has one more step, at which it ends.
"""

import numpy as np

from abcel.recycling.emulation.basis import Basis
from abcel.recycling.steps.arrangement import END, Arrangement, Steps
from abcel.recycling.steps.memory import Memory
from abcel.recycling.steps.scales import Scale

_STARTS = (1.0, 4.0, 16.0)  # values, over which the nearness of the start fades
_SPANS = (0.05, 0.2, 0.8, 3.2, 13.0)  # usual gaps, over which events fade
_PLAIN_LAGS = 4
_FEW = 5  # observed values, whose places show too little of the simulations
_MAX_CURVES, _ABOVE_CHANCE = 14, 1.5
_CLEAR = 3.0  # times the variance that chance gives a profile along the times


def _profile(values: np.ndarray) -> np.ndarray:
    """Return the middle and the log spread of simulations at each time, where those change."""
    found = []
    for own in (values[::2], values[1::2], values):
        low, middle, high = np.quantile(own if len(own) else values, (0.16, 0.5, 0.84), axis=0)
        found.append(np.array([(low + middle + high) / 3, np.log(high - low + 0.05)]))
    noise = (found[0] - found[1]).var(axis=1) / 4
    return found[2] * (found[2].var(axis=1) > _CLEAR * noise)[:, None]


def _curves(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the main ways in which θ bends the mean along the times, as far as halves agree."""
    design = Basis(points).smooth(points)[:, : len(points) // 10]
    design = np.linalg.qr(design - design.mean(axis=0))[0]
    values = values.clip(-6, 6) - values.clip(-6, 6).mean(axis=1, keepdims=True)
    values = values - values.mean(axis=0)
    slopes = design.T @ values
    signs = (-1) ** np.arange(len(values))[:, None]
    chance = np.linalg.norm((signs * design).T @ (values - design @ slopes), 2)
    _, sizes, curves = np.linalg.svd(slopes, full_matrices=False)
    return np.asarray(curves[sizes > _ABOVE_CHANCE * chance][:_MAX_CURVES])


class _Variable:
    """One variable of the ``observed`` and some ``simulated`` data sets; NaN after a list ends."""

    def __init__(
        self, observed: np.ndarray, simulated: np.ndarray, points: np.ndarray, times: np.ndarray
    ) -> None:
        self.rises, self._origin = False, 0.0
        pooled = np.vstack([observed, simulated])
        changes = np.diff(pooled, axis=1)
        if (changes > 0).any() and not (changes < 0).any():
            self.rises, self._origin = True, float(np.nanmin(pooled))
            self._top = float(np.nanmax(pooled))
            self._span = float(np.fmax.reduce(observed, axis=None) - self._origin)
            self._span = self._span if self._span > 0 else self._top - self._origin
            self._usual = self._span / max(np.isfinite(observed).sum(axis=1).max(), 1)
        fullest = observed[np.isfinite(observed).sum(axis=1).argmax()]
        seen = np.isfinite(fullest)
        sample = self.targets(simulated[:, seen] if seen.sum() > _FEW else simulated)
        own = [self.targets(row[np.isfinite(row)][None])[0] for row in observed]
        self.scale = Scale(np.concatenate(own), sample)
        self.memory = Memory(
            self.scale(self.targets(fullest[None, seen]))[0],
            times[seen],
            self.scale(sample),
        )
        scores = self.scale(self.targets(simulated))
        self.profile = np.vstack([_profile(scores), _curves(scores, points)])

    def targets(self, values: np.ndarray) -> np.ndarray:
        return np.diff(values, axis=1, prepend=self._origin) if self.rises else values

    def totals(self, values: np.ndarray) -> list[np.ndarray]:
        """Return how far a rising variable has come, and how near it is to where all stop."""
        if not self.rises:
            return []
        values = np.nan_to_num(values, nan=self._top)
        room = np.maximum(self._top - values, 0) / self._usual
        way = np.arcsinh((values - self._origin) / self._span)
        return [way, 1 / (1 + room), np.exp(-room / 8)]

    def crowding(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the log of the number of recent events, each fading with the time since it."""
        if not self.rises:
            return []
        times = np.nan_to_num(values - self._origin, nan=self._top - self._origin) / self._usual
        return [np.logaddexp.accumulate(times / span, axis=1) - times / span for span in _SPANS]


class Series:
    """Cuts data of this ``arrangement``, on scales from ``observed`` and ``simulated`` rows."""

    def __init__(
        self,
        arrangement: Arrangement,
        observed: np.ndarray,
        simulated: np.ndarray,
        points: np.ndarray,
    ):
        assert arrangement.times is not None
        self._cells, self._times = arrangement.cells, arrangement.times
        self._length = arrangement.length
        own, theirs = self._grid(observed), self._grid(simulated)
        self._variables = [
            _Variable(own[..., v], theirs[..., v], points, self._times) for v in range(own.shape[2])
        ]
        self.scales = [variable.scale for variable in self._variables]
        self._uneven = bool(
            np.isnan(observed[:, self._cells]).any() or np.ptp(np.diff(self._times)) > 1e-6
        )

    def _grid(self, data: np.ndarray) -> np.ndarray:
        grid = data[:, self._cells]
        if self._length is not None:
            grid[np.arange(len(self._cells)) >= data[:, [self._length]]] = np.nan
        return grid

    def cut(self, data: np.ndarray, seen: np.ndarray) -> list[Steps]:
        """Cut data sets, of which only the ``seen`` cells count."""
        grid, seen = self._grid(data), seen[self._cells]
        if self._length is not None:
            seen[int(data[:, self._length].max()) + 1 :] = False
        places = [own.nonzero()[0] for own in seen.T]
        raw = [grid[:, own, v] for v, own in enumerate(places)]
        targets = [own.targets(x) for own, x in zip(self._variables, raw, strict=True)]
        scores = [scale(x) for scale, x in zip(self.scales, targets, strict=True)]
        plain = [scale.plain(x) for scale, x in zip(self.scales, targets, strict=True)]
        found = []
        for u, (variable, at) in enumerate(zip(self._variables, places, strict=True)):
            times, rows = self._times[at], []
            for v in np.roll(np.arange(len(places)), -u):
                other = self._variables[v]
                own = other.memory(scores[v], times) if v == u else other.memory.brief(scores[v])
                if (unbent := plain[v]) is not None:
                    own += other.memory.lags(unbent, _PLAIN_LAGS) if v == u else [unbent]
                if self._length is not None:
                    own += other.crowding(raw[v])
                before = np.searchsorted(places[v], at, "right" if v < u else "left")
                rows += [_as_of(state, before) for state in (*own, *other.totals(raw[v]))]
                if self._uneven:
                    past = np.append(np.full(3, self._times[0] - 1), self._times[places[v]])
                    for back in range(3 if v == u else 1):
                        rows.append(np.log(times - past[before + 2 - back] + 0.02))
            rows += [np.exp(-np.arange(len(at)) / fading) for fading in _STARTS]
            if self._length is None:
                rows += [at / len(seen), *variable.profile[:, at]]
                rows.append(_as_of(variable.profile[:1, at], np.arange(len(at)))[0])
            elif u == 0:
                targets[0][at == data[:, [self._length]]] = END
                rows.append(at / len(seen))
            contexts = np.empty((len(rows), len(data), len(at)), np.float32)
            for context, row in zip(contexts, rows, strict=True):
                context[:] = row
            level = np.abs(contexts[:3]).max(axis=0)
            found.append(Steps(contexts, targets[u], self._cells[at, u], level))
        return found


def _as_of(state: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the state after each of these numbers of values; it is zero before the first."""
    padded = np.concatenate([np.zeros((len(state), 1), state.dtype), state], axis=1)
    regular = len(counts) and (np.diff(counts) == 1).all()
    return padded[:, counts[0] : counts[-1] + 1] if regular else padded[:, counts]

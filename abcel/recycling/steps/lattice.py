"""Cutting images and other lattices into steps, cell by cell in C order.

A cell's context is the earlier cells nearest to it, and which of them are missing. Where the
simulations show that opposite edges meet, as on a torus, the neighbours reach across.
"""

import numpy as np

from abcel.recycling.steps.arrangement import Arrangement, Steps
from abcel.recycling.steps.scales import Scale

_RADIUS = 3.2
_MAX_NEIGHBOURS = 24  # on each side
_N_EDGES = 8  # patterns of missing neighbours
_JOINED = 0.5  # the likeness of opposite edges, over that of neighbours, at which they meet


def _wraps(values: np.ndarray, axis: int) -> bool:
    centred = np.moveaxis(values.clip(-4, 4), axis + 1, 1)

    def unlikeness(first: int, second: int) -> float:
        return float(np.abs(centred[:, first] - centred[:, second]).mean())

    far = unlikeness(0, centred.shape[1] // 2)
    return far - unlikeness(0, -1) > _JOINED * (far - unlikeness(0, 1)) > 0


class Lattice:
    """Cuts data of this ``arrangement``, on a scale from ``observed`` and ``simulated`` rows."""

    def __init__(self, arrangement: Arrangement, observed: np.ndarray, simulated: np.ndarray):
        shape, self._cells = np.array(arrangement.cells.shape), arrangement.cells.ravel()
        self.scales = [Scale(observed, simulated)]
        values = self.scales[0](simulated[:, arrangement.cells])
        wraps = np.array([_wraps(values, axis) for axis in range(len(shape))])
        offsets = np.indices([7] * len(shape)).reshape(len(shape), -1).T - 3
        earlier = offsets[: len(offsets) // 2]
        distances = np.linalg.norm(earlier, axis=1)
        order = np.argsort(distances, kind="stable")[:_MAX_NEIGHBOURS]
        earlier = earlier[order[distances[order] <= _RADIUS]]
        self._n_earlier = len(earlier)
        offsets = np.vstack([earlier, -earlier[: len(earlier) * 2 // 3 * wraps.any()]])
        places = np.indices(shape).reshape(len(shape), -1).T
        others = places + offsets[:, None]
        inside = (wraps | ((others >= 0) & (others < shape))).all(axis=2)
        others = np.ravel_multi_index(tuple(np.moveaxis(others, 2, 0)), shape, mode="wrap")
        self._others = np.where(inside & (others < np.arange(len(places))), others, -1)
        self._places = (places / shape).T
        known = self._known(np.isfinite(observed[0, self._cells]))
        self._edges = np.linalg.svd(known - known.mean(axis=1, keepdims=True), False)[0]
        self._edges = self._edges[:, :_N_EDGES].T

    def _known(self, seen: np.ndarray) -> np.ndarray:
        return (self._others >= 0) & seen[self._others]

    def cut(self, data: np.ndarray, seen: np.ndarray) -> list[Steps]:
        """Cut data sets, of which only the ``seen`` cells count."""
        values, seen = data[:, self._cells], seen[self._cells]
        scores, known = self.scales[0](values) * seen, self._known(seen)[:, seen]
        rows = [scores[:, at] * own for at, own in zip(self._others[:, seen], known, strict=True)]
        near = np.array(rows[: self._n_earlier])
        counts = known[: self._n_earlier].sum(axis=0, dtype=np.float32)
        spread = np.square(near - near.sum(axis=0) / np.maximum(counts, 1))
        spread *= known[: self._n_earlier, None]
        rows.append(np.log((spread.sum(axis=0) + 0.5) / (counts + 0.5)))
        so_far = np.cumsum(scores, axis=1) - scores
        rows += [(so_far / (np.cumsum(seen) + 5))[:, seen], *(self._edges @ known)]
        rows += [*self._places[:, seen]]
        contexts = np.empty((len(rows), len(data), seen.sum()), np.float32)
        for context, row in zip(contexts, rows, strict=True):
            context[:] = row
        level = np.abs(contexts[:2]).max(axis=0)
        return [Steps(contexts, values[:, seen], self._cells[seen], level)]

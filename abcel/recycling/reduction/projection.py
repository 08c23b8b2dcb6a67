"""Combining many candidates into the few summaries that predict the parameters best."""

from itertools import combinations_with_replacement

import numpy as np

from abcel.recycling.emulation.regression import Design, ridge
from abcel.recycling.reduction.features import KINDS, MEAN, SPREAD, Features, Layout, robust_sd

_SOFT = 3.0  # robust sds, beyond which a candidate grows only as a logarithm
_ROWS_PER_CANDIDATE = 6  # with fewer rows the least promising candidates are left out
_LEAST_GAIN = 0.01  # the share of a target's remaining variance that a summary must explain
_COLLINEAR = 1e-7  # a singular value, over the largest
_NAMED = 0.03  # the share of the summaries' variance from which a kind is said to be kept


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return centred, orthonormal columns with the same span."""
    centred = columns - columns.mean(axis=0)
    centred = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    strengths, turns = np.linalg.eigh(centred.T @ centred)
    kept = strengths > _COLLINEAR * strengths.max(initial=0.0)
    return centred @ (turns[:, kept] / np.sqrt(strengths[kept]))


class Reduction:
    """Reduces values (n, T) to at most ``most`` summaries that predict the functions ``targets``.

    With a ``layout`` the values are whole data, and the candidates are their ``Features``.
    Otherwise they are summaries already, and are the candidates, with the sizes of their noise.

    Attributes
    ----------
    summaries : ndarray of shape (n, k)
        Those of the simulations, each as if it had been left out.
    kept : list of str
        The kinds of information in them.
    """

    def __init__(
        self,
        values: np.ndarray,
        targets: np.ndarray,
        outer: tuple[np.ndarray, np.ndarray] | None,
        layout: Layout | None,
        most: int,
    ) -> None:
        basis = orthonormal(targets)
        if outer is not None:
            outer = outer[0], orthonormal(outer[1])
        n, size = values.shape
        few = size * _ROWS_PER_CANDIDATE * 2 <= n and (layout is None or size <= 60)
        self._direct = layout is None or few
        self._features = Features(values, basis, outer, layout or Layout(np.ones(size, bool)), most)
        kinds = np.array([MEAN] * size * self._direct + self._features.kinds)
        table = np.hstack([values, self._features.table]) if self._direct else self._features.table
        self._centre, sd = np.median(table, axis=0), robust_sd(table)
        self._sd = np.where(sd > 1e-12 * np.abs(self._centre), sd, np.inf)
        table = self._tamed(table)
        table -= (offset := table.mean(axis=0))
        promise = np.square(basis.T @ table).sum(axis=0) / (np.square(table).sum(axis=0) + 1e-300)
        if layout is None:  # their order means nothing
            promise[~np.isin(kinds, (MEAN, SPREAD))] = 0
        offered = np.argsort(-promise, kind="stable")[: n // _ROWS_PER_CANDIDATE]
        offered = np.sort(offered[promise[offered] > 0])
        weights, self.summaries = _project(table[:, offered], basis, most)
        self._weights = np.zeros((table.shape[1], weights.shape[1]))
        self._weights[offered] = weights
        self._offset = offset @ self._weights
        shares = [
            np.square(table[:, kinds == k] @ self._weights[kinds == k]).mean(axis=0) for k in KINDS
        ]
        self.kept = [k for k, share in zip(KINDS, shares, strict=True) if (share > _NAMED).any()]

    def _tamed(self, table: np.ndarray) -> np.ndarray:
        scores = (table - self._centre) / self._sd
        inner = scores.clip(-_SOFT, _SOFT)
        return inner + np.arcsinh(scores - inner)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        table = self._features(values)
        table = np.hstack([values, table]) if self._direct else table
        return self._tamed(table) @ self._weights - self._offset


def _project(table: np.ndarray, basis: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of each summary, and its values.

    Canonical correlation finds the functions of θ that the candidates predict. Each is regressed on
    them, and is kept unless it only repeats the earlier ones, as a square repeats its root.
    """
    n, size = table.shape
    weights, summaries = np.empty((size, 0)), np.empty((n, 0))
    if not size or not basis.size:
        return weights, summaries
    span = orthonormal(table)
    turns, correlations, _ = np.linalg.svd(basis.T @ span, full_matrices=False)
    design = Design(np.column_stack([np.ones(n), table]), np.arange(size + 1))
    for turn in turns.T[correlations > 0.5 * np.sqrt(size / n)][: 3 * most]:
        target = np.sqrt(n) * basis @ turn
        start = ridge(Design(design.columns, np.minimum(design.groups, 1)), target)
        fit = ridge(design, target, start=start.regrouped(np.minimum(design.groups, 1)))
        leverages = fit.leverages(design.columns)
        unseen = target - (target - fit(design.columns)) / (1 - leverages)
        known = _polynomials(summaries)
        left, new = (x - x.mean() - known @ (known.T @ x) for x in (target, unseen))
        gain = max(left @ new, 0) ** 2 / (left @ left * (new @ new) + 1e-300)
        if gain > _LEAST_GAIN + 8 / n and len(fit.columns) > 1:
            constant, slopes = fit.split(1, size)
            weights = np.column_stack([weights, slopes / unseen.std()])
            summaries = np.column_stack([summaries, (unseen - constant) / unseen.std()])
        if summaries.shape[1] == most:
            break
    return weights, summaries


def _polynomials(summaries: np.ndarray) -> np.ndarray:
    n, k = summaries.shape
    if not k:
        return summaries
    degree = max(p for p, limit in ((1, np.inf), (2, 12), (3, 4), (5, 1)) if k <= limit)
    terms = [t for p in range(degree) for t in combinations_with_replacement(range(k), p + 1)]
    return orthonormal(
        np.column_stack([summaries[:, t].prod(axis=1) for t in terms[: max(n // 8, k)]])
    )

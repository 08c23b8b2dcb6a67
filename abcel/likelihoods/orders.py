"""The weights that combine the entropy estimates from neighbours of several orders.

They are those of Berrett, Samworth and Yuan (2019): they sum to 1, cancel ⌊r/4⌋ terms of the
bias, and have the least norm. The terms resemble each other more and more as r grows, so that
cancelling them all takes huge weights of both signs, which multiply the estimate's noise.
"""

import numpy as np
from scipy import special

from abcel.exceptions import InputError
from abcel.likelihoods.compilation import Array

# Beyond this norm, weights add more noise to the log-likelihood than a sampler can bear.
_STABLE_NORM = 6.0


def check_order(k: int, m: int) -> None:
    """Refuse an order of neighbour that m replicates do not have."""
    if not 1 <= k < m:
        raise InputError(
            f"k must be from 1 to m - 1 = {m - 1}, as each of the m = {m} replicates has that "
            f"many neighbours; got k = {k}. Choose k in that range, or raise m."
        )


def order_weights(k: int, r: int, n_terms: int) -> Array | None:
    """Return the weights (k,) that cancel ``n_terms`` terms, or None if none can be found."""
    orders = np.unique(np.arange(1, r + 1) * k // r)
    orders = orders[orders > 0]
    constraints = special.poch(orders, 2 * np.arange(n_terms + 1)[:, None] / r)
    constraints /= constraints.max(axis=1, keepdims=True)
    target = np.eye(n_terms + 1)[0]
    solution, _, rank, _ = np.linalg.lstsq(constraints, target, rcond=1e-12)
    if rank <= n_terms:
        return None
    weights = np.zeros(k)
    weights[orders - 1] = solution / solution.sum()
    return weights


def stable_weights(k: int, r: int) -> Array:
    """Return the weights (k,) that cancel as many of the ⌊r/4⌋ terms as a small norm allows."""
    stable = np.empty(0)
    for n_terms in range(r // 4 + 1):
        weights = order_weights(k, r, n_terms)
        if weights is None or np.linalg.norm(weights) > _STABLE_NORM:
            break
        stable = weights
    return stable

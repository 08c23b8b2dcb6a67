"""The weights that combine the entropy estimates from neighbours of several orders.

They are those of Berrett, Samworth and Yuan (2019): they sum to 1, cancel ⌊r/4⌋ terms of the
bias, and have the least norm. The terms resemble each other more and more as r grows, so that
cancelling them all takes huge weights of both signs, which multiply the estimate's noise.
"""

import numpy as np
from scipy import special

from abcel.exceptions import InputError
from abcel.likelihoods.compilation import Array


def check_order(k: int, m: int) -> None:
    """Refuse an order of neighbour that m replicates do not have."""
    if not 1 <= k < m:
        raise InputError(
            f"k must be from 1 to m - 1 = {m - 1}, as each of the m = {m} replicates has that "
            f"many neighbours; got k = {k}. Choose k in that range, or raise m."
        )


def order_weights(k: int, r: int, n_terms: int) -> Array:
    """Return the weights (k,) that cancel ``n_terms`` terms of the bias."""
    orders = np.unique(np.arange(1, r + 1) * k // r)
    orders = orders[orders > 0]
    constraints = special.poch(orders, 2 * np.arange(n_terms + 1)[:, None] / r)
    constraints /= constraints.max(axis=1, keepdims=True)
    target = np.eye(n_terms + 1)[0]
    solution, _, rank, _ = np.linalg.lstsq(constraints, target, rcond=1e-12)
    if rank <= n_terms:
        remedy = f"Use k > {n_terms}." if k <= n_terms else "Use a larger k or fewer summaries."
        raise InputError(
            f"No weights on neighbours up to k = {k} meet the {n_terms + 1} constraints of "
            f"r = {r} summaries in double precision. {remedy}"
        )
    weights = np.zeros(k)
    weights[orders - 1] = solution / solution.sum()
    return weights


def stable_weights(k: int, r: int) -> Array:
    """Return the weights (k,) that a fit uses: they cancel the first term only.

    Up to r = 7 there is no other. Each further one would multiply the noise by three or more.
    """
    return order_weights(k, r, min(r // 4, 1))

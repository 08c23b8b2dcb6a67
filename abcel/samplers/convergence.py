"""Diagnostics of Markov chains, on arrays of shape (chains, draws, columns)."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from abcel.linalg import linked_groups, whitener

MIN_DRAWS = 8  # below it there are no diagnostics
_SEPARATE = 6.0  # the distance between two chains' means, in their own spread


def _by_column(statistic: Callable[..., Any], chains: np.ndarray) -> np.ndarray:
    if chains.shape[1] < MIN_DRAWS:
        return np.full(chains.shape[2], np.nan)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a frozen chain divides by zero, and is reported as stuck
        return np.array([float(statistic(chains[..., j])) for j in range(chains.shape[2])])


def effective_draws(chains: np.ndarray) -> np.ndarray:
    """Return the bulk effective sample size, but never more than the number of moves."""
    n_moves = (chains[:, 1:] != chains[:, :-1]).sum(axis=(0, 1))
    distinct = np.array([len(np.unique(chains[..., j])) for j in range(chains.shape[2])])
    ess = _by_column(array_stats.ess, chains)
    return np.where(distinct > len(chains), ess, np.minimum(ess, n_moves + len(chains)))


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Return the rank-normalised split R-hat; a lone chain is compared with itself."""
    if len(chains) == 1:
        half = chains.shape[1] // 2
        chains = chains[0, : 2 * half].reshape(2, half, chains.shape[2])
    return _by_column(array_stats.rhat, chains)


def standard_errors(chains: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of each mean."""
    sd = chains.std(axis=(0, 1))
    return _by_column(array_stats.mcse, chains / np.where(sd > 0, sd, 1)) * sd


def stuck_chains(accepted: np.ndarray) -> np.ndarray:
    """List the chains that never move, or spend a long third of their draws at one point."""
    n = accepted.shape[1]
    longest = [np.diff(row.nonzero()[0], prepend=0, append=n).max() for row in accepted]
    return (np.array(longest) >= max(n / 3, min(n, 50), MIN_DRAWS)).nonzero()[0]


def chain_modes(chains: np.ndarray) -> np.ndarray:
    """Number the groups of chains that are far apart compared with their own spread."""
    if chains.shape[1] < MIN_DRAWS:
        return np.zeros(len(chains), int)
    means = chains.mean(axis=1)
    with np.errstate(all="ignore"):
        centres = (means - means[0]) @ whitener(np.concatenate(chains - means[:, None]))
        return linked_groups(np.linalg.norm(centres - centres[:, None], axis=2) < _SEPARATE)


def within_modes(chains: np.ndarray) -> np.ndarray:
    """Lay chains that sit in different modes over each other, at their average spread."""
    modes = chain_modes(chains)
    if not modes.any():
        return chains
    result = np.empty(chains.shape)
    for mode in np.unique(modes):
        result[modes == mode] = chains[modes == mode] - chains[modes == mode].mean(axis=(0, 1))
    return result

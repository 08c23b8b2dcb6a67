"""What the benchmarks share: clocks, and g-and-k's summaries in plain NumPy."""

import time

import numpy as np

QUARTILES = np.array([0.25, 0.5, 0.75])


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def best_times(functions, rounds=30):
    """The seconds for one call of each function, best of the rounds, with each taking turns."""
    for function in functions:
        function()
    calls = [max(1, int(0.005 / timed(function)[0])) for function in functions]

    def one_round(function, n):
        return timed(lambda: [function() for _ in range(n)])[0] / n

    return np.min([list(map(one_round, functions, calls)) for _ in range(rounds)], axis=0)


def quantile_summaries(X):
    return np.column_stack([X.mean(axis=1), *np.quantile(X, QUARTILES, axis=1)])


def sorted_summaries(X):
    """The same numbers by a sort, which is the quickest that NumPy offers."""
    ordered, positions = np.sort(X, axis=1), QUARTILES * (X.shape[1] - 1)
    low = positions.astype(int)
    quartiles = ordered[:, low] + (positions - low) * (ordered[:, low + 1] - ordered[:, low])
    return np.column_stack([X.mean(axis=1), quartiles])

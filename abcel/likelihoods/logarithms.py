"""A sum of logarithms for the price of a product."""

import math

from abcel.likelihoods.compilation import Array, kernel

_SMALLEST_TERM = 1e-200


@kernel
def mean_log(values: Array, row: int, count: int) -> float:
    """Average the logs of ``values[row, :count]``, each held at or above 1e-200."""
    total = 0.0
    product = 1.0
    for i in range(count):
        value = values[row, i]
        product *= value if value > _SMALLEST_TERM else _SMALLEST_TERM
        if product < 1e-100 or product > 1e100:
            total += math.log(product)
            product = 1.0
    return (total + math.log(product)) / count

"""A scorer for model selection that rewards honest intervals."""

from typing import Any

import numpy as np

from abcel.validation import check_share


def neg_interval_score(estimator: Any, X: Any, y: Any, level: float = 0.95) -> float:
    """Score posterior intervals, for ``scoring=`` in scikit-learn. Higher is better.

    The interval score is the length, plus 2 / (1 − level) times any distance by which the truth
    lies outside. It is proper: neither narrowing nor widening the right interval improves it.
    Each parameter is measured in its standard deviation over y.

    Parameters
    ----------
    estimator : ABCelRegressor, or a Pipeline that ends in one
    X, y
        As in ``ABCelRegressor.fit``.
    level : float, default=0.95
        Set it with ``functools.partial``.

    Returns
    -------
    float
        Minus the mean score over rows and parameters.
    """
    check_share("level", level)
    y = np.asarray(y, float)
    ends = estimator.predict(X, quantiles=((1 - level) / 2, (1 + level) / 2))
    lower, upper = np.moveaxis(ends.reshape(*y.shape, 2), -1, 0)
    scores = upper - lower + 2 / (1 - level) * np.abs(y - np.clip(y, lower, upper))
    return -float(np.mean(scores / np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1)))

"""Summaries of a series in the time domain."""

from collections.abc import Sequence

import numpy as np

from abcel.data.labels import Labels, cross
from abcel.summaries.machinery.base import Statistic, Summary, Targets
from abcel.summaries.machinery.batch import Batch, Variables
from abcel.summaries.machinery.observations import Observations
from abcel.validation import as_integers, refusal


class Autocovariances(Statistic):
    """Autocovariances of each variable, about its mean and with divisor n.

    Parameters
    ----------
    lags : int or sequence of int, default=(1,)
        The lags themselves, not their number. Lag 0 is the variance. A series no longer than the
        lag gives NaN.

    Examples
    --------
    >>> Autocovariances((0, 1)).fit_transform([[1, -1, 1, -1]])
    array([[ 1.  , -0.75]])
    """

    def __init__(self, lags: int | Sequence[int] = (1,)) -> None:
        self.lags = lags

    def _prepare(self, variables: list[str]) -> list[str]:
        self._lags = as_integers("lags", self.lags, 0)
        return cross([f"autocovariance{lag}" for lag in self._lags], variables)

    def _compute(self, observations: Observations) -> list[np.ndarray]:
        return [_lagged_mean(observations, observations.centred(), lag) for lag in self._lags]


class Concordance(Statistic):
    """Concordant less discordant pairs of a series' centred squares, over n.

    With ``y = x**2 - mean(x**2)``, a pair is concordant if ``y[t] * y[t - lag] >= 0``. At lag 1
    this is the statistic that Chaudhuri, Ghosh and Pham use for ARCH(1). Give it the raw series:
    it does the squaring.

    Parameters
    ----------
    lags : int or sequence of int, default=(1,)
        A series no longer than the lag gives NaN.

    Examples
    --------
    >>> Concordance().fit_transform([[3, -3, 3, 0, 0]])
    array([[0.4]])
    """

    def __init__(self, lags: int | Sequence[int] = (1,)) -> None:
        self.lags = lags

    def _prepare(self, variables: list[str]) -> list[str]:
        self._lags = as_integers("lags", self.lags, 1)
        return cross([f"concordance{lag}" for lag in self._lags], variables)

    def _compute(self, observations: Observations) -> list[np.ndarray]:
        squares = np.square(observations.values)
        level = observations.average(squares)
        threshold = observations.expand(level)
        # Signs, because a product of tiny values would underflow to zero and count as concordant.
        signs = (squares > threshold).view(np.int8) - (squares < threshold).view(np.int8)
        blocks = []
        for lag in self._lags:
            pairs = observations.lagged(np.multiply, signs, lag)
            discordant = pairs.reduce(np.add, pairs.values < 0)
            balance = (pairs.lengths - 2 * discordant) / observations.lengths
            blocks.append(np.where(np.isfinite(level), balance, np.nan))
        return blocks


class Differences(Summary):
    """A step that turns each series into ``x[t] - x[t - lag]``.

    The output keeps the layout of the input, with ``lag`` fewer observations.

    Parameters
    ----------
    lag : int, default=1
        A series no longer than the lag becomes empty, so that statistics of it are NaN.

    Examples
    --------
    >>> Differences().fit_transform([[1, 4, 9, 16]])
    array([[3., 5., 7.]])
    """

    def __init__(self, lag: int = 1) -> None:
        self.lag = lag

    def _learn(self, batch: Batch, labels: Labels, targets: Targets) -> Labels:
        if not isinstance(self.lag, int | np.integer) or isinstance(self.lag, bool) or self.lag < 1:
            raise refusal("lag", "an integer of at least 1", self.lag)
        self._lag = int(self.lag)
        self._variables = Variables(batch, labels)
        return Labels("difference", variables=self._variables.names)

    def _apply(self, batch: Batch) -> Batch:
        observations = self._variables.read(batch)
        return Batch(None, observations.lagged(np.subtract, observations.values, self._lag))


def _lagged_mean(observations: Observations, values: np.ndarray, lag: int) -> np.ndarray:
    products = observations.lagged(np.multiply, values, lag)
    return products.reduce(np.add, products.values) / observations.lengths

"""Whether a value depends on those before it, given θ. If not, steps have nothing to add."""

import numpy as np
from scipy import special, stats

from abcel.recycling.emulation.basis import Basis
from abcel.recycling.steps.arrangement import Arrangement

_MAX_ROWS, _MAX_VALUES = 600, 150_000  # of the simulations that are looked at
_LAGS = (1, 2, 3, 6, 12)
_SURE = 6.0  # standard errors
_LEAST = 0.03  # of the correlations, in root mean square, beyond what chance gives


def dependent(arrangement: Arrangement, regressors: np.ndarray, data: np.ndarray) -> bool:
    """Test neighbours' products, of residuals and of their sizes, against a shuffle in time.

    The residuals are of normal scores, on θ. Each simulation may have a correlation of its own, of
    either sign, so it is their mean square that is tested.
    """
    lines = arrangement.lines
    rows = slice(-max(min(_MAX_ROWS, _MAX_VALUES // lines.size), 40), None)
    values, regressors = data[rows][:, lines.ravel()], regressors[rows]
    scores = special.ndtri(stats.rankdata(np.nan_to_num(values), axis=0) / (len(values) + 1))
    design = np.column_stack([np.ones(len(scores)), Basis(regressors).smooth(regressors)])
    scores -= design @ np.linalg.lstsq(design, scores, rcond=1e-6)[0]
    scores = (scores / (scores.std(axis=0) + 1e-9)).reshape(len(scores), *lines.shape)
    order = np.random.default_rng(0).permutation(lines.shape[1])  # any fixed one will do
    for own in (scores, np.abs(scores) - np.abs(scores).mean(axis=0)):
        own = own - own.mean(axis=2, keepdims=True)
        own /= own.std(axis=2, keepdims=True) + 1e-9
        for lag in (lag for lag in _LAGS if 2 * lag < lines.shape[1]):
            real, shuffled = (
                np.mean(each[..., lag:] * each[..., :-lag], axis=(1, 2))
                for each in (own, own[..., order])
            )
            for gains, least in ((real - shuffled, _LEAST), (real**2 - shuffled**2, _LEAST**2)):
                if abs(gains.mean()) > max(_SURE * gains.std() / np.sqrt(len(gains)), least):
                    return True
    return False

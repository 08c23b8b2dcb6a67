"""How one standardised summary depends on those before it.

Its centre follows the earlier ones, with slopes that may change with θ, and their products. Its
spread may follow them too. So the correlations can carry information, and the cloud can bend.
"""

import numpy as np
from scipy import stats

from abcel.recycling.emulation.location_scale import LocationScale, fit_location_scale
from abcel.recycling.emulation.regression import Design

_CHANCE = 5e-4  # that an idle pair of a residual and a parameter is offered to the regression
_MAX_PAIRS = 8  # of those, for one summary
_MAX_LINEAR = 120  # columns of residuals times parameters
_MAX_CURVED = 12  # earlier residuals, up to which their products are offered
_KNOTS = np.array([-0.8, 0.0, 0.8])  # where a slope's dependence on a parameter may bend
_TAME = 5.0  # residuals are held here in products, which would otherwise chase outliers


class Link:
    """Chooses the columns that a design gains for ``own`` (n,), given ``earlier`` (n, j)."""

    def __init__(
        self, design: Design, d: int, earlier: np.ndarray, own: np.ndarray, rough: bool
    ) -> None:
        parameters, j = design.columns[:, 1 : d + 1], earlier.shape[1]
        tame, own = earlier.clip(-_TAME, _TAME), own.clip(-_TAME, _TAME)
        slopes = np.linalg.solve(tame.T @ tame + 1e-6 * len(own) * np.eye(j), tame.T @ own)
        products = tame * (own - tame @ slopes)[:, None]
        sizes = np.abs(parameters)
        straight = _tests(products, parameters)
        curved = (straight + _tests(products, sizes - sizes.mean(axis=0))).ravel()
        pairs = np.argsort(-curved, kind="stable")[:_MAX_PAIRS]
        self.d = d
        self._pairs = np.divmod(pairs[curved[pairs] > stats.chi2.isf(_CHANCE, 2)], d)
        order = np.argsort(-straight.sum(axis=1), kind="stable")[: _MAX_LINEAR // d]
        self._linear = order[straight.sum(axis=1)[order] > d] if not rough else order[:0]
        self._products = np.triu_indices(j if j <= _MAX_CURVED and not rough else 0)

    def fit(
        self, design: Design, earlier: np.ndarray, own: np.ndarray, rough: bool
    ) -> LocationScale:
        """Fit the regression, and keep the coefficients of the new columns."""
        parameters, j = design.columns[:, 1 : self.d + 1], earlier.shape[1]
        tame, (first, second) = earlier.clip(-_TAME, _TAME), self._products
        blocks = [
            *earlier.T[:, :, None],
            *(earlier[:, k, None] * parameters for k in self._linear),
            *(
                earlier[:, k, None] * _bends(parameters[:, p])
                for k, p in zip(*self._pairs, strict=True)
            ),
            tame[:, first] * tame[:, second] - (first == second),
        ]
        spread = design.extended([] if rough else [tame, np.abs(tame) - np.sqrt(2 / np.pi)])
        fit = fit_location_scale(design.extended(blocks), own, spread, rough=rough)
        width, sizes = len(design.groups), [j, len(self._linear) * self.d, len(self._pairs[0]) * 4]
        slopes, linear, bent, curved = np.split(
            fit.centre.split(width, sum(sizes) + len(first))[1], np.cumsum(sizes)
        )
        self._slopes, self._bent = slopes, bent.reshape(-1, 4)
        self._by_parameter = np.zeros((self.d, j))
        self._by_parameter[:, self._linear] = linear.reshape(-1, self.d).T
        self._curvature = np.zeros((j, j))
        self._curvature[first, second] = curved
        self._widening = fit.log_spread.split(width, 2 * j)[1].reshape(2, j)
        return fit

    def __call__(
        self, parameters: np.ndarray, earlier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what the new columns add to the centre and to the log spread."""
        slopes = self._slopes + parameters @ self._by_parameter
        for k, p, coefficients in zip(*self._pairs, self._bent, strict=True):
            slopes[..., k] += _bends(parameters[..., p]) @ coefficients
        shift, tame = np.einsum("...k,...k", earlier, slopes), earlier.clip(-_TAME, _TAME)
        if self._curvature.any():
            shift += np.einsum("...k,...k", tame @ self._curvature, tame) - self._curvature.trace()
        by_value, by_size = self._widening
        return shift, tame @ by_value + (np.abs(tame) - np.sqrt(2 / np.pi)) @ by_size


def _tests(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (Σ a b)² / Σ a² b² for each pair of columns, which is χ² if they are unrelated."""
    return np.square(first.T @ second) / (np.square(first).T @ np.square(second) + 1e-300)


def _bends(parameter: np.ndarray) -> np.ndarray:
    column = parameter[..., None]
    return np.concatenate([column, np.abs(column - _KNOTS) - 1], axis=-1)

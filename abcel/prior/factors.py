"""One interface to the many kinds of SciPy distribution.

A prior is a product of factors. Each has real *coordinates* for the samplers and *values* for
the simulator. They differ for a discrete parameter, whose coordinate is spread evenly over the
unit cell around each integer, and for a Dirichlet vector, whose last value is implied.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from abcel.exceptions import InputError, InputTypeError

Parents = Mapping[str, np.ndarray]


class Quadratic(NamedTuple):
    """The log-density of uniforms and normals within their bounds.

    These commonest priors skip SciPy, whose call costs as much as a small simulation.
    """

    constant: float
    mean: np.ndarray
    inverse_sd: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        scores = (values - self.mean) * self.inverse_sd
        return self.constant - 0.5 * np.vecdot(scores, scores)


class Factor:
    """A multivariate distribution on all of real space; the base of the other kinds."""

    integer = False
    quadratic: Quadratic | None = None

    def __init__(self, distribution: Any, shape: tuple[int, ...]) -> None:
        self.distribution = distribution
        self.shape = shape
        self.size = math.prod(shape)
        self.low = np.full(self.size, -np.inf)
        self.high = np.full(self.size, np.inf)

    @property
    def has_cells(self) -> bool:
        """Whether a coordinate is spread over the unit cell around each integer."""
        return self.integer

    def sample(self, n: int, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        """Draw coordinates of shape (n, size)."""
        return np.reshape(self.distribution.rvs(size=n, random_state=rng), (n, -1))

    def log_density(self, values: np.ndarray, parents: Parents) -> np.ndarray:
        """Return the log-density of each row of values."""
        return np.reshape(self.distribution.logpdf(values), len(values))

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn rows of coordinates into rows of values."""
        return coordinates

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Turn rows of values into rows of coordinates."""
        return values


class Dirichlet(Factor):
    """A vector of shares."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution, (len(distribution.alpha),))
        self.size -= 1
        self.low, self.high = np.zeros(self.size), np.ones(self.size)

    def sample(self, n: int, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return self.encode(super().sample(n, rng, parents))

    def log_density(self, values: np.ndarray, parents: Parents) -> np.ndarray:
        result = np.full(len(values), -np.inf)
        inside = (values > 0).all(axis=1)
        if inside.any():
            result[inside] = self.distribution.logpdf(values[inside].T)
        return result

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        return np.column_stack([coordinates, 1 - coordinates.sum(axis=1)])

    def encode(self, values: np.ndarray) -> np.ndarray:
        return values[:, :-1]


class Univariate(Factor):
    """A univariate distribution, or an array of independent ones."""

    def __init__(self, distribution: Any) -> None:
        low, high = np.broadcast_arrays(*distribution.support())
        super().__init__(distribution, low.shape)
        self.integer = _is_discrete(distribution)
        margin = 0.5 if self.integer else 0.0
        self.low, self.high = low.ravel() - margin, high.ravel() + margin
        family = type(getattr(distribution, "dist", None))
        if family is type(stats.uniform):
            zeros = np.zeros(self.size)
            self.quadratic = Quadratic(-np.log(self.high - self.low).sum(), zeros, zeros)
        if family is type(stats.norm):
            mean, sd = np.ravel(distribution.mean()), np.ravel(distribution.std())
            self.quadratic = Quadratic(-np.log(sd * math.sqrt(2 * math.pi)).sum(), mean, 1 / sd)

    def sample(self, n: int, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return self._spread(_draw(self.distribution, (n,), self.shape, rng).reshape(n, -1), rng)

    def log_density(self, values: np.ndarray, parents: Parents) -> np.ndarray:
        if self.quadratic is not None:
            return self.quadratic(values)
        terms = _log_density(self.distribution, values.reshape(-1, *self.shape))
        return terms.reshape(values.shape).sum(axis=1)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        return np.rint(coordinates) if self.integer else coordinates

    def _spread(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return draws + rng.uniform(-0.5, 0.5, draws.shape) if self.has_cells else draws


class Tabulated(Univariate):
    """A distribution on listed values, which need not be neighbouring integers."""

    def __init__(self, levels: np.ndarray, probabilities: np.ndarray) -> None:
        self.levels = levels[probabilities > 0].astype(float)
        positions = np.arange(len(self.levels))
        super().__init__(stats.rv_discrete(values=(positions, probabilities[probabilities > 0])))
        self.integer = bool((self.levels == np.rint(self.levels)).all())

    def log_density(self, values: np.ndarray, parents: Parents) -> np.ndarray:
        return super().log_density(self.encode(values), parents)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        positions = np.nan_to_num(np.rint(coordinates)).clip(0, len(self.levels) - 1)
        return self.levels[positions.astype(int)]

    def encode(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values).astype(float)

    @property
    def has_cells(self) -> bool:
        return True


class Conditional(Univariate):
    """A univariate distribution given by a function of earlier parameters."""

    def __init__(self, name: str, function: Callable[..., Any], examples: Parents) -> None:
        self.function = function
        self.parents = named_arguments(function, examples, f"The prior of {name!r}", "earlier ")
        n = min((len(column) for column in examples.values()), default=2)
        singles = [self._given(examples, row) for row in range(min(n, 30))]
        if not all(map(_is_univariate, singles)):
            raise InputTypeError(
                f"The function for {name!r} must return a univariate SciPy distribution; "
                f"got {singles[0]!r}."
            )
        first = Univariate(singles[0])
        Factor.__init__(self, None, first.shape)  # the bounds may move with the parents
        self.integer = first.integer
        self.vectorised = not self.shape and self._takes_arrays(examples, singles)

    def _given(self, parents: Parents, rows: int | slice) -> Any:
        return self.function(**{name: parents[name][rows] for name in self.parents})

    def _takes_arrays(self, examples: Parents, singles: list[Any]) -> bool:
        """Tell whether one call with arrays gives what a call for each row gives."""
        if not self.parents or any(examples[name].ndim > 1 for name in self.parents):
            return False
        values = np.array([single.median() for single in singles])
        expected = [_log_density(*pair) for pair in zip(singles, values, strict=True)]
        try:
            together = self._given(examples, slice(len(singles)))
            return np.shape(together.median()) == values.shape and np.allclose(
                _log_density(together, values), expected, rtol=1e-12, atol=0
            )
        except (TypeError, ValueError, IndexError):
            return False

    def sample(self, n: int, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        if self.vectorised:
            draws = _draw(self._given(parents, slice(None)), (), (n,), rng)
        else:
            draws = np.array(
                [_draw(self._given(parents, i), (), self.shape, rng) for i in range(n)]
            )
        return self._spread(draws.reshape(n, -1), rng)

    def log_density(self, values: np.ndarray, parents: Parents) -> np.ndarray:
        if self.vectorised:
            return _log_density(self._given(parents, slice(None)), values[:, 0])
        rows = enumerate(values.reshape(-1, *self.shape))
        return np.array([_log_density(self._given(parents, i), row).sum() for i, row in rows])


def make_factor(name: str, distribution: Any) -> Factor:
    """Wrap a distribution, or explain why it cannot serve as the prior of ``name``."""
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        return Tabulated(family.xk - family.xk[0] + distribution.support()[0], family.pk)
    if isinstance(distribution, type | stats.rv_continuous | stats.rv_discrete) and not isinstance(
        distribution, stats.rv_histogram
    ):
        raise InputTypeError(
            f"The prior of {name!r} is a family, not a distribution. Call it with its "
            "parameters, as in stats.norm(0, 1)."
        )
    if _is_univariate(distribution):
        factor = Univariate(distribution)
        if not (factor.low < factor.high).all():
            raise InputError(
                f"The prior of {name!r} has invalid parameters. Note that SciPy's "
                "uniform(loc, scale) runs from loc to loc + scale, with a positive scale."
            )
        if factor.integer and np.any(distribution.median() % 1):
            raise InputError(
                f"The discrete prior of {name!r} is not on the integers. List its values with "
                "stats.rv_discrete(values=(values, probabilities))."
            )
        return factor
    if type(distribution).__name__ == "dirichlet_frozen":
        return Dirichlet(distribution)
    if hasattr(distribution, "rvs") and hasattr(distribution, "logpdf"):
        example = np.asarray(distribution.rvs(size=2, random_state=np.random.default_rng(0)))
        if example.ndim <= 2:
            return Factor(distribution, example.shape[1:])
    raise InputTypeError(
        f"The prior of {name!r} must be a SciPy distribution of numbers or vectors, such as "
        "stats.uniform(0, 1), or a number to fix it; functions of other parameters belong in a "
        f"JointPrior. Got {distribution!r}."
    )


def named_arguments(
    function: Callable[..., Any], known: Collection[str], who: str, kind: str = ""
) -> list[str]:
    """List the names in ``known`` that ``function`` takes, refusing any other that it needs."""
    parameters = inspect.signature(function).parameters.values()
    for parameter in parameters:
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if not variadic and parameter.default is parameter.empty and parameter.name not in known:
            raise InputTypeError(
                f"{who} takes {parameter.name!r}, but its arguments must be named after "
                f"{kind}parameters: {list(known)}."
            )
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return list(known)
    return [parameter.name for parameter in parameters if parameter.name in known]


def _is_univariate(distribution: Any) -> bool:
    return hasattr(distribution, "support") and hasattr(distribution, "median")


def _is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "rvs"):
        return isinstance(getattr(distribution, "dist", distribution), stats.rv_discrete)
    # SciPy does not export the base class of its newer discrete distributions.
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def _draw(
    distribution: Any, size: tuple[int, ...], shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    if hasattr(distribution, "rvs"):
        return np.asarray(distribution.rvs(size=size + shape, random_state=rng), float)
    return np.asarray(distribution.sample(size, rng=rng), float)


def _log_density(distribution: Any, values: np.ndarray) -> np.ndarray:
    function = distribution.logpmf if _is_discrete(distribution) else distribution.logpdf
    return np.asarray(function(values))

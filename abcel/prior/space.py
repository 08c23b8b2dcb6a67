"""The prior as one density on real vectors, called points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from abcel.exceptions import InputError, InputTypeError
from abcel.prior.factors import Conditional, Factor, Quadratic, make_factor, named_arguments
from abcel.prior.joint import JointPrior
from abcel.prior.scales import Scale, sampling_scale, unbounded_scale
from abcel.randomness import stream

Prior = Mapping[Any, Any] | JointPrior

RESERVED_NAMES = (
    "rng",
    "n_replicates",
    "chain",
    "draw",
    "parameter",
    "summary",
    "repeat",
    "draw_weight",
)
_MAX_PRIOR_TRIES = 500_000  # without one draw that meets the constraint
_N_NORMALISING = 5000  # draws that meet the constraint, which give its share to 1.5%
_PRINTED = 1e-4  # the relative error of a number written with five digits
_REACH = 25.0  # a drop in log-density, as at seven standard deviations of a normal


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Label the elements of a parameter as ArviZ does."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


@dataclass(frozen=True)
class Parameter:
    """A free parameter and its columns in a row of values."""

    name: str
    shape: tuple[int, ...]
    columns: slice
    integer: bool

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_dim_{axis}" for axis in range(len(self.shape)))

    @property
    def labels(self) -> list[str]:
        return element_labels(self.name, self.shape)

    def take(self, values: np.ndarray) -> np.ndarray:
        """Cut this parameter, in its own shape and type, from the last axis of ``values``."""
        part = values[..., self.columns].reshape(values.shape[:-1] + self.shape)
        return part.astype(np.int64 if self.integer else float)


class ParameterSpace:
    """A validated prior.

    Samplers move *points*, rows of ``dimension`` real numbers. ``values`` turns points into
    rows of parameter values, one column for each of ``labels``, and ``arguments`` turns one
    such row into the simulator's keywords.
    """

    def __init__(self, prior: Prior) -> None:
        joint = prior if isinstance(prior, JointPrior) else JointPrior(prior)
        if not isinstance(joint.distributions, Mapping):
            raise InputTypeError(
                "prior must be a mapping from names to distributions, such as "
                f"{{'mu': stats.norm()}}, or a JointPrior; got {prior!r}."
            )
        self.fixed: dict[str, Any] = {}
        self.parameters: list[Parameter] = []
        self.labels: list[str] = []
        self.dimension = 0
        self._factors: list[tuple[Factor, slice, slice]] = []  # with coordinates and values
        self._scales: dict[int, Scale] = {}
        for key, entry in joint.distributions.items():
            self._add(key, entry, conditionals=isinstance(prior, JointPrior))
        if not self.parameters:
            raise InputError("The prior has no free parameter. Give one a distribution.")
        for name in {dim for p in self.parameters for dim in p.dims} & set(self.names):
            raise InputError(f"{name!r} names the dimension of a vector parameter. Rename it.")
        self._plain = not any(p.shape or p.integer for p in self.parameters)
        self._constraint = joint.constraint
        if self._constraint is not None:
            if not callable(self._constraint):
                raise InputTypeError(f"constraint must be a function; got {self._constraint!r}.")
            self._constrained = named_arguments(self._constraint, self.names, "The constraint")
        self._low = np.concatenate([factor.low for factor, _, _ in self._factors])
        self._high = np.concatenate([factor.high for factor, _, _ in self._factors])
        self._quadratic = None
        parts = [part for factor, _, _ in self._factors if (part := factor.quadratic) is not None]
        if len(parts) == len(self._factors) and self._constraint is None:
            constants, means, inverse_sds = zip(*parts, strict=True)
            self._quadratic = Quadratic(sum(constants), np.hstack(means), np.hstack(inverse_sds))
        self._survey()

    @property
    def names(self) -> list[str]:
        """The names of all parameters, free and fixed."""
        return [parameter.name for parameter in self.parameters] + list(self.fixed)

    def _add(self, key: Any, entry: Any, conditionals: bool) -> None:
        names = key if isinstance(key, tuple) else (key,)
        for name in names:
            if not isinstance(name, str) or not name.isidentifier() or name in RESERVED_NAMES:
                raise InputError(
                    f"{name!r} cannot name a parameter. Use letters, digits and underscores, "
                    f"and none of the reserved names {RESERVED_NAMES}."
                )
            if name in self.names or names.count(name) > 1:
                raise InputError(f"The prior names {name!r} twice. Remove one.")
        if isinstance(entry, Real | np.ndarray) and not isinstance(key, tuple):
            if np.asarray(entry).dtype.kind not in "biuf" or np.isnan(np.asarray(entry)).any():
                raise InputError(f"The fixed value of {key!r} must be a number; got {entry!r}.")
            self.fixed[key] = entry
            return
        factor: Factor
        if conditionals and callable(entry) and not hasattr(entry, "support"):
            examples = self._values(self._draw_factors(30, stream(0, "examples")))
            factor = Conditional(key, entry, self._by_name(examples))
        else:
            factor = make_factor(key, entry)
        if isinstance(key, tuple) and factor.shape != (len(key),):
            raise InputError(
                f"{key} needs a distribution of shape ({len(key)},); got {factor.shape}."
            )
        first = len(self.labels)
        shape = () if isinstance(key, tuple) else factor.shape
        for name in names:
            columns = slice(len(self.labels), len(self.labels) + math.prod(shape))
            self.parameters.append(Parameter(name, shape, columns, factor.integer))
            self.labels += self.parameters[-1].labels
        coordinates = slice(self.dimension, self.dimension + factor.size)
        self._factors.append((factor, coordinates, slice(first, len(self.labels))))
        self.dimension += factor.size

    def _survey(self) -> None:
        """Learn the sampling scales, the spread and the usual density from prior draws."""
        draws = self.sample(1000, stream(0, "survey"))
        for column in range(self.dimension):
            scale = sampling_scale(self._low[column], self._high[column], draws[:, column])
            if scale is not None:
                self._scales[column] = scale
        points = self._points(draws)
        low, high = np.quantile(points, (0.16, 0.84), axis=0)
        self.spread = (high - low) / 2
        usual = np.median([self.log_density(points), self.log_prior(points)], axis=1)
        self._floors = usual - _REACH - self.dimension

    def _draw_factors(self, n: int, rng: np.random.Generator) -> np.ndarray:
        coordinates = np.empty((n, self.dimension))
        values = np.zeros((n, len(self.labels)))
        for factor, own, columns in self._factors:
            coordinates[:, own] = factor.sample(n, rng, self._parents(factor, values))
            values[:, columns] = factor.decode(coordinates[:, own])
        return coordinates

    def _parents(self, factor: Factor, values: np.ndarray) -> dict[str, np.ndarray]:
        return self._by_name(values) if isinstance(factor, Conditional) else {}

    def _by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        fixed = {
            name: np.broadcast_to(value, (len(values), *np.shape(value)))
            for name, value in self.fixed.items()
        }
        return {p.name: p.take(values) for p in self.parameters} | fixed

    def _points(self, coordinates: np.ndarray) -> np.ndarray:
        points = coordinates.copy()
        with np.errstate(all="ignore"):
            for column, scale in self._scales.items():
                points[:, column] = scale.free(coordinates[:, column])
        return points

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        if not self._scales:
            return points
        coordinates = points.copy()
        with np.errstate(all="ignore"):
            for column, scale in self._scales.items():
                coordinates[:, column] = scale.natural(points[:, column])
        return coordinates

    def _values(self, coordinates: np.ndarray) -> np.ndarray:
        values = np.empty((len(coordinates), len(self.labels)))
        for factor, own, columns in self._factors:
            values[:, columns] = factor.decode(coordinates[:, own])
        return values

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``n`` points from the prior."""
        kept: list[np.ndarray] = []
        n_kept = n_tried = 0
        while n_kept < n:
            if n_tried > _MAX_PRIOR_TRIES * (1 + n_kept / 100):
                raise InputError(
                    f"Only {n_kept} of {n_tried:,} prior draws are valid and meet the constraint. "
                    "Loosen it, or express it with a conditional distribution in the JointPrior."
                )
            size = max(n, min(n_tried, 50_000))
            points = self._points(self._draw_factors(size, rng))
            kept.append(points[np.isfinite(self.log_density(points))])
            n_kept, n_tried = n_kept + len(kept[-1]), n_tried + size
        return np.concatenate(kept)[:n]

    def values(self, points: np.ndarray) -> np.ndarray:
        """Turn points (n, dimension) into parameter values (n, labels)."""
        return self._values(self._coordinates(points))

    def points(self, values: np.ndarray) -> np.ndarray:
        """Invert ``values``. A row that the prior cannot take gets zero density."""
        parts = [factor.encode(values[:, columns]) for factor, _, columns in self._factors]
        coordinates = np.concatenate(parts, axis=1)
        coordinates[~np.isclose(self._values(coordinates), values, 1e-9, 0).all(axis=1)] = np.nan
        return self._points(coordinates)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Mend values that have been through text: whole numbers, listed values, shares."""
        result = values.copy()
        for factor, _, columns in self._factors:
            if factor.has_cells or factor.size < columns.stop - columns.start:
                own = factor.decode(factor.encode(values[:, columns]))
                close = np.isclose(own, values[:, columns], _PRINTED, _PRINTED / 10).all(axis=1)
                result[close, columns] = own[close]
        return result

    def centred(self, points: np.ndarray) -> np.ndarray:
        """Move the coordinates of discrete parameters to the middle of their cells."""
        return self.points(self.values(points))

    @cached_property
    def discrete(self) -> list[int]:
        """The coordinates that are spread over cells."""
        cells = [own for factor, own, _ in self._factors if factor.has_cells]
        return [column for own in cells for column in range(own.start, own.stop)]

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """As ``centred``, but quickly, for points that are known to be inside the prior."""
        if not self.discrete:
            return points
        result, coordinates = points.copy(), self._coordinates(points).copy()
        coordinates[:, self.discrete] = np.rint(coordinates[:, self.discrete])
        result[:, self.discrete] = self._points(coordinates)[:, self.discrete]
        return result

    @cached_property
    def log_normaliser(self) -> float:
        """The log of the share of the unconstrained prior that meets the constraint."""
        if self._constraint is None:
            return 0.0
        rng, n_kept, n_tried = stream(0, "normaliser"), 0, 0
        while n_kept < _N_NORMALISING and n_tried < _MAX_PRIOR_TRIES:
            points = self._points(self._draw_factors(_N_NORMALISING, rng))
            n_kept += int(np.isfinite(self.log_density(points)).sum())
            n_tried += _N_NORMALISING
        return math.log(max(n_kept, 1) / n_tried)

    def coordinate_of(self, column: int) -> int:
        """Return the coordinate behind a column of values."""
        own, columns = next((o, c) for _, o, c in self._factors if column < c.stop)
        return min(own.start + column - columns.start, own.stop - 1)

    def arguments(self, values: np.ndarray) -> dict[str, Any]:
        """Turn one row of values into the simulator's keywords."""
        if self._plain:
            return dict(zip(self.labels, values.tolist(), strict=False), **self.fixed)
        free = {
            p.name: p.take(values) if p.shape else p.take(values).item() for p in self.parameters
        }
        return free | self.fixed

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density of the points' values, up to the constraint's constant."""
        coordinates = self._coordinates(points)
        inside = ((coordinates > self._low) & (coordinates < self._high)).all(axis=1)
        if self._quadratic is not None:
            with np.errstate(all="ignore"):
                return np.where(inside, self._quadratic(coordinates), -np.inf)
        rows = np.flatnonzero(inside)
        values = self._values(coordinates[rows])
        total = np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for factor, _, columns in self._factors:
                if isinstance(factor, Conditional):  # never asked about impossible parents
                    possible = np.isfinite(total)
                    rows, values, total = rows[possible], values[possible], total[possible]
                if len(rows):
                    total += factor.log_density(values[:, columns], self._parents(factor, values))
        total[~np.isfinite(total)] = -np.inf
        if self._constraint is not None:
            for row in np.isfinite(total).nonzero()[0]:
                named = self.arguments(values[row])
                if not np.all(self._constraint(**{k: named[k] for k in self._constrained})):
                    total[row] = -np.inf
        result = np.full(len(points), -np.inf)
        result[rows] = total
        return result

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density of the points themselves: the prior with the Jacobian."""
        result = self.log_prior(points)
        for column, scale in self._scales.items():
            inside = result > -np.inf
            result[inside] += scale.log_jacobian(points[inside, column])
        return result

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are not absurdly far out in the prior's tails."""
        reached = self.log_density(points) > self._floors[0]
        return reached | (self.log_prior(points) > self._floors[1]) if self._scales else reached

    def unbounded(self, points: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        """Map points to a scale without bounds, or back with ``inverse``."""
        result = points.copy()
        for column in set(range(self.dimension)) - set(self._scales):
            scale = unbounded_scale(self._low[column], self._high[column])
            if scale is not None:
                result[:, column] = (scale.natural if inverse else scale.free)(points[:, column])
        return result

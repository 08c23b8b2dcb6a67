"""Points from the values that a user gives by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abcel.exceptions import InputError, InputTypeError
from abcel.prior.space import ParameterSpace


def initial_points(
    space: ParameterSpace, initial: Mapping[str, Any], who: str = "initial"
) -> np.ndarray:
    """Turn a value, or a sequence of values, for each free parameter into distinct points."""
    names = [parameter.name for parameter in space.parameters]
    if not isinstance(initial, Mapping):
        raise InputTypeError(f"{who} must map the names {names} to values; got {initial!r}.")
    if set(initial) - set(space.fixed) != set(names):
        raise InputError(f"{who} must give the parameters {names}; got {list(initial)}.")
    try:
        parts = [
            np.asarray(initial[p.name], float).reshape(-1, len(p.labels)) for p in space.parameters
        ]
        n = max(*map(len, parts), 1)
        values = np.hstack([np.broadcast_to(part, (n, part.shape[1])) for part in parts])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{who} must hold one number, or equally many, for each of {space.labels}: {error}."
        ) from error
    points = space.points(values)
    for row in values[~np.isfinite(space.log_density(points))]:
        raise InputError(
            f"The prior is zero at {who} = {dict(zip(space.labels, row.tolist(), strict=True))}. "
            "Give values strictly inside it."
        )
    return np.unique(points, axis=0)


def one_point(space: ParameterSpace, given: Mapping[str, Any], who: str) -> np.ndarray:
    """Turn one value for each free parameter into an array of one point."""
    points = initial_points(space, given, who)
    if len(points) > 1:
        raise InputError(f"{who} must hold one value for each of {space.labels}; got {given!r}.")
    return points

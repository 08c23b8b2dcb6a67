"""A posterior as the next prior, from a fitted estimator or from what it saved."""

import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from abcel.exceptions import ABCelWarning, InputError, InputTypeError
from abcel.prior import JointPrior, ParameterSpace
from abcel.prior.fitted import FittedDistribution
from abcel.results.fixed import read_constants
from abcel.results.storage import as_json

_FEWEST = 20  # distinct draws, for a covariance that is not mostly noise
_EDGE = 10.0  # how many gaps between the outermost prior draws still count as reaching a bound


def fitted_prior(
    values: np.ndarray,
    supports: list[dict[str, Any]],
    ess: np.ndarray,
    fixed: Mapping[str, Any],
    allowed: Callable[[np.ndarray], np.ndarray] | None = None,
) -> JointPrior:
    """Make a prior of posterior draws, with a row of values for each."""
    if len(values) < _FEWEST + values.shape[1]:
        raise InputError(f"{len(values)} draws are too few to make a prior of. Fit with more.")
    n_effective = float(np.nan_to_num(np.median(ess), nan=len(values)))
    distribution = FittedDistribution(values, supports, n_effective, allowed)
    return JointPrior({tuple(own["name"] for own in supports): distribution, **fixed})


def support_attributes(space: ParameterSpace) -> dict[str, Any]:
    """Describe the values that the prior allows, as far as text can."""
    return {"supports": as_json({"parameters": space.supports(), "irregular": space.is_irregular})}


def _guessed_support(name: str, draws: xr.DataArray) -> dict[str, Any]:
    """Read a parameter's support from its prior draws, for a file that does not state it."""
    shape, integer = draws.shape[2:], draws.dtype.kind == "i"
    ordered = np.sort(draws.values.reshape(draws.shape[0] * draws.shape[1], -1), axis=0).astype(
        float
    )
    found = {"name": name, "shape": shape, "integer": integer, "kind": "number"}
    if len(shape) == 1 and np.allclose(draws.values.sum(axis=2), 1):
        return found | {"kind": "shares"}
    if not integer and len(levels := np.unique(ordered)) < len(ordered) / 20:
        return found | {"levels": levels.tolist()}
    spread = ordered.std(axis=0)
    # Draws crowd up to a bound, and thin out in a tail.
    crowded = (
        ordered[20] - ordered[0] < spread / _EDGE,
        ordered[-1] - ordered[-21] < spread / _EDGE,
    )
    low = np.where(crowded[0], ordered[0] - 0.5 * integer, np.where(ordered[0] > 0, 0.0, -np.inf))
    high = np.where(crowded[1], ordered[-1] + 0.5 * integer, np.inf)
    return found | {"low": low.tolist(), "high": high.tolist()}


@xr.register_datatree_accessor("as_prior")
class SavedAsPrior:
    """Gives ``as_prior()`` to the tree that ``abcel.load`` returns."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    def __call__(self) -> JointPrior:
        tree = self._tree
        if "posterior" not in tree.children or "prior" not in tree.children:
            raise InputTypeError("as_prior() needs the tree of one fit, as abcel.load gives it.")
        posterior, stated = (
            tree["posterior"].to_dataset(),
            json.loads(tree.attrs.get("supports", "{}")),
        )
        supports = stated.get("parameters") or [
            _guessed_support(str(name), tree["prior"].to_dataset()[name]) for name in posterior
        ]
        if stated.get("parameters") == []:
            raise InputError("The groups share no parameter, so they give no prior for new ones.")
        if each := [name for name in posterior if name not in [own["name"] for own in supports]]:
            warnings.warn(
                f"The priors of {each} were Each, which a file cannot hold. Add them again, as in "
                f"JointPrior(prior.distributions | {{{each[0]!r}: Each(...)}}, constraint).",
                ABCelWarning,
                stacklevel=2,
            )
        elif stated.get("irregular"):
            warnings.warn(
                "The fit's prior had a constraint, or a dependent or joint "
                "part, whose limits a file "
                "cannot hold. If it ruled any values out, add that rule again, as in "
                "JointPrior(prior.distributions, constraint).",
                ABCelWarning,
                stacklevel=2,
            )
        n = posterior.sizes["chain"] * posterior.sizes["draw"]
        values = np.hstack([posterior[own["name"]].values.reshape(n, -1) for own in supports])
        fixed, lost = read_constants(tree.children.get("constant_data", xr.DataTree()).to_dataset())
        if lost:
            warnings.warn(
                f"The fixed values of {lost} are of a kind that the file does not hold, so the "
                "prior lacks them. Add them again, as in "
                f"JointPrior(prior.distributions | {{{lost[0]!r}: value}}).",
                ABCelWarning,
                stacklevel=2,
            )
        ess = np.asarray(tree["posterior_summary"]["ess"])[: values.shape[1]]
        return fitted_prior(values.astype(float), supports, ess, fixed)

"""The user's models and their prior probabilities, checked before anything is simulated."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from abcel.data.arrays import finite_copy
from abcel.exceptions import InputError, InputTypeError, SummaryError
from abcel.prior import JointPrior, Prior
from abcel.prior.reading import is_fixed
from abcel.simulation import Experiment
from abcel.simulation.vectorised import max_batch_of
from abcel.validation import check_size

UNUSED = "unused"  # the parameter of a model that has no free one
_MAX_MODELS = 50  # each has a fit of its own, which is kept


class WithoutParameters:
    """A simulator that takes the placeholder too, and ignores it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        own = inspect.signature(function).parameters.values()
        extra = inspect.Parameter(UNUSED, inspect.Parameter.KEYWORD_ONLY)
        self.__signature__ = inspect.Signature(sorted([*own, extra], key=lambda p: p.kind))

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function

    def __call__(self, **arguments: Any) -> Any:
        del arguments[UNUSED]
        return self.function(**arguments)


def read_models(models: Any) -> dict[str, tuple[Callable[..., Any], Prior]]:
    """Check the form of the models, and give one with no free parameter a placeholder."""
    form = "a dict such as {'first': (simulator, prior), 'second': (simulator, prior)}"
    if not isinstance(models, Mapping):
        raise InputTypeError(f"models must be {form}; got {type(models).__name__}.")
    if len(models) < 2:
        raise InputError(f"A choice needs two or more models; got {list(models)}.")
    check_size("The number of models", len(models), _MAX_MODELS, "Compare fewer at a time.")
    result = {}
    for name, pair in models.items():
        if not isinstance(name, str) or not name:
            raise InputTypeError(f"A model's name must be text; got {name!r}.")
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not callable(pair[0]):
            raise InputTypeError(f"models must be {form}; {name!r} is {pair!r}.")
        simulator, prior = pair
        entries = prior.distributions if isinstance(prior, JointPrior) else prior
        if isinstance(entries, Mapping) and all(is_fixed(*entry) for entry in entries.items()):
            if max_batch_of(simulator) and {*inspect.signature(simulator).parameters} <= {
                *entries,
                "rng",
            }:
                raise InputTypeError(
                    f"The model {name!r} has no free parameter, so a Vectorised simulator could "
                    "not tell how many data sets to make. Give it a plain simulator."
                )
            simulator, prior = WithoutParameters(simulator), {**entries, UNUSED: stats.uniform()}
        result[name] = simulator, prior
    return result


def read_model_prior(model_prior: Any, names: list[str]) -> np.ndarray:
    """Return the models' prior probabilities, in their order."""
    if model_prior is None:
        model_prior = np.ones(len(names))
    if isinstance(model_prior, Mapping | pd.Series):
        if set(model_prior.keys()) != set(names):
            raise InputError(f"model_prior must name each of {names}; got {[*model_prior.keys()]}.")
        model_prior = [model_prior[name] for name in names]
    weights = finite_copy(model_prior, "model_prior")
    if weights.shape != (len(names),) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"model_prior must give each of {names} a weight of zero or more, and one of them more "
            f"than zero; got {weights.tolist()}."
        )
    return weights / weights.sum()


def common_orders(experiments: dict[str, Experiment]) -> dict[str, list[int]]:
    """Return, for each model, the positions of its summaries in the order of the first's."""
    (first, reference), orders = next(iter(experiments.items())), {}
    for name, own in experiments.items():
        order = list(range(len(own.names)))
        if sorted(own.names) == sorted(reference.names):
            order = [
                *map({label: j for j, label in enumerate(own.names)}.__getitem__, reference.names)
            ]
        if own.each.shape != reference.each.shape or not np.allclose(
            own.each[:, order], reference.each, 1e-9, 0, equal_nan=True
        ):
            raise SummaryError(
                f"The observed data have other summaries under {name!r} than under {first!r}, so "
                "the two cannot be compared. Have all simulators return data in one form."
            )
        orders[name] = order
    return orders

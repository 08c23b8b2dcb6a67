"""The seven models of Chaudhuri, Ghosh and Pham (arXiv:2403.05080) and six more, ready to fit.

Each function returns a :class:`Model`: a simulator with its prior, summaries and
settings. ``python -m abcel_models --help`` shows how to fit one from a shell.

Examples
--------
>>> import abcel_models
>>> model = abcel_models.g_and_k()
>>> model.truth
{'A': 3.0, 'B': 1.0, 'g': 2.0, 'k': 0.5}
>>> model.simulate(random_state=0).shape
(1000,)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._arch import arch
    from ._blowflies import blowflies
    from ._boom_and_bust import boom_and_bust
    from ._drift_diffusion import drift_diffusion
    from ._erdos_renyi import erdos_renyi
    from ._g_and_k import g_and_k
    from ._inclusions import inclusions
    from ._model import Model
    from ._normal_mean import normal_mean
    from ._normal_variance import normal_variance
    from ._ricker import ricker
    from ._sir import sir
    from ._toads import toads
    from ._volatility import volatility

__all__ = [
    "Model",
    "arch",
    "blowflies",
    "boom_and_bust",
    "drift_diffusion",
    "erdos_renyi",
    "g_and_k",
    "inclusions",
    "normal_mean",
    "normal_variance",
    "ricker",
    "sir",
    "toads",
    "volatility",
]


def __getattr__(name: str) -> Any:
    # Loading on first use keeps SciPy, scikit-learn and numba out of `--help`.
    if name in __all__:
        return getattr(import_module(f"._{name.lower()}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

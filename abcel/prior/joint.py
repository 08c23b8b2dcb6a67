"""The public description of a prior with dependent or constrained parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class JointPrior:
    """A prior whose parameters depend on each other or obey a constraint.

    Parameters
    ----------
    distributions : mapping
        As in a plain prior, from names to distributions or fixed numbers. In addition, a value
        may be a function of earlier parameters, by name, that returns a univariate SciPy
        distribution. A key may be a tuple of names for a multivariate distribution: SciPy's, or
        any object with ``rvs(size, random_state)`` and ``logpdf(x)`` on rows of ``x``.
    constraint : callable, optional
        A function of any of the parameters, by name. The prior is zero where it is false.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import JointPrior
    >>> ordered = JointPrior({"a": stats.norm(), "b": stats.norm()}, lambda a, b: a > b)
    >>> nested = JointPrior({"tau": stats.expon(), "mu": lambda tau: stats.norm(0, tau)})
    >>> correlated = JointPrior({("a", "b"): stats.multivariate_normal(cov=[[2, 1], [1, 2]])})
    """

    distributions: Mapping[Any, Any]
    constraint: Callable[..., bool] | None = None

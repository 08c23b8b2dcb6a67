"""The public description of a prior with dependent, constrained or grouped parameters."""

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


@dataclass(frozen=True)
class Each:
    """In a prior, gives a parameter a value for each group of ``Independent(..., by=...)``.

    Parameters
    ----------
    distribution : SciPy distribution or callable
        That of each group's value, or a function of earlier parameters, by name, that returns it.
        The function gets the population's parameters, and the group's own value of any earlier
        ``Each``. Where nothing is shared among the groups, each has a posterior of its own.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import Each
    >>> prior = {
    ...     "mean": stats.norm(0, 5),
    ...     "sd": stats.halfnorm(0, 2),
    ...     "effect": Each(lambda mean, sd: stats.norm(mean, sd)),
    ... }
    """

    distribution: Any

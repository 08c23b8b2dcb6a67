"""The ordinary scikit-learn face: a row of X is a data set, and a row of y its parameters."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.base import MultiOutputMixin, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted

from abcel.data.arrays import clean
from abcel.estimators.empirical import ABCel
from abcel.estimators.outputs import N_PRIOR_DRAWS
from abcel.estimators.pickling import HoldsFunctions
from abcel.estimators.repeats import Repeater
from abcel.exceptions import ABCelError, ConvergenceWarning, InputError, MisfitWarning
from abcel.prior import Prior
from abcel.randomness import root_seed, stream
from abcel.simulation.degeneracy import named
from abcel.validation import check_choice, check_jobs, check_share

_N_COMPARED = 30  # rows of X that fit sets against simulations
_N_REPLICATES = 19  # for each, so that one in ten lies outside their range


class ABCelRegressor(MultiOutputMixin, RegressorMixin, HoldsFunctions):
    """Predicts the parameters of each data set by its posterior mean.

    ``predict`` makes a whole fit for each row, so use a quick estimator. ``fit`` learns nothing
    from X and y, since the simulator holds the model. It checks that X looks like the
    simulator's data at y, which fails where an earlier step of a Pipeline has changed X: such
    steps belong in the estimator's ``summaries``, unless the simulator applies them too.

    Parameters
    ----------
    estimator : ABCel, SyntheticLikelihood or RejectionABC, optional
        By default ``ABCel(calibrate=True, sampler="importance")``. Its ``random_state`` and the
        contents of a row decide that row's prediction.
    simulator, prior
        As in ``ABCel.fit``.
    on_failure : {"prior", "raise"}, default="prior"
        What to do where a row has no posterior. "prior" warns and predicts from the prior, so
        that a search over settings goes on and scores those settings down.
    n_jobs : int, optional
        Workers, each of which fits whole rows. None takes the estimator's.

    Attributes
    ----------
    parameter_names_ : list of str
        The columns of y: those of a DataFrame, or else in the prior's order.
    n_features_in_ : int
        Where X has two dimensions.
    feature_names_in_ : ndarray of str
        Where X has named columns.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from abcel import ABCel, ABCelRegressor, make_datasets
    >>> def simulator(mu, rng):
    ...     return rng.normal(mu, 1, 400)
    >>> prior = {"mu": stats.norm(0, 3)}
    >>> X, y = make_datasets(simulator, prior, 3, random_state=0)
    >>> estimator = ABCel(np.mean, sampler="importance", random_state=0)
    >>> regressor = ABCelRegressor(estimator, simulator=simulator, prior=prior).fit(X, y)
    >>> regressor.predict(X, quantiles=(0.025, 0.975)).shape
    (3, 2)
    """

    def __init__(
        self,
        estimator: Any = None,
        simulator: Callable[..., Any] | None = None,
        prior: Prior | None = None,
        *,
        on_failure: str = "prior",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.simulator = simulator
        self.prior = prior
        self.on_failure = on_failure
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> Self:
        """Check the settings, and that X and y agree with the simulator.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...), or list of data sets
        y : array-like of shape (n_samples, n_parameters), or (n_samples,) for one
        """
        check_choice("on_failure", self.on_failure, ("prior", "raise"))
        check_jobs(self.n_jobs)
        if self.simulator is None or self.prior is None or y is None:
            raise InputError(
                "ABCelRegressor needs simulator= and prior=, and requires y to be passed, but "
                "the target y is None, or one of those is."
            )
        default = ABCel(calibrate=True, sampler="importance")
        estimator = default if self.estimator is None else self.estimator
        repeater = Repeater(estimator, self.simulator, self.prior)
        rows, labels = _rows(X), repeater.space.labels
        given = list(y.columns) if isinstance(y, pd.DataFrame) else []
        if any(isinstance(name, str) for name in given) and set(given) != set(labels):
            raise InputError(f"The columns of y are {given}, but the parameters are {labels}.")
        names = given if set(given) == set(labels) else labels
        targets = np.asarray(y, float)
        if targets.ndim not in (1, 2) or np.c_[targets].shape != (len(rows), len(names)):
            raise InputError(
                f"y must have shape ({len(rows)}, {len(names)}), a row for each data set and a "
                f"column for each of {labels}; got {targets.shape}."
            )
        if not np.isfinite(targets).all():
            raise InputError("y has NaN or infinite values. Drop those rows.")
        seed = root_seed(estimator.random_state)
        _compare(repeater, rows, np.c_[targets][:, [names.index(name) for name in labels]], seed)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        if getattr(X, "ndim", 0) == 2:
            self.n_features_in_ = X.shape[1]
        if isinstance(X, pd.DataFrame) and X.columns.inferred_type == "string":
            self.feature_names_in_ = X.columns.to_numpy(object)
        self._repeater, self._seed, self._flat = repeater, seed, targets.ndim == 1
        self.parameter_names_ = list(names)
        return self

    def predict(self, X: Any, return_std: bool = False, quantiles: Any = None) -> Any:
        """Fit each data set.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...), or list of data sets
        return_std : bool, default=False
            Whether to return the posterior standard deviations too.
        quantiles : float or sequence of float, optional
            Return these quantiles in place of the mean, a sequence along a new last axis.

        Returns
        -------
        y : ndarray shaped like the y of ``fit``
        std : ndarray shaped like the y of ``fit``
            Only with ``return_std``.
        """
        check_is_fitted(self)
        levels = np.asarray([] if quantiles is None else quantiles)
        for level in levels.ravel().tolist():
            check_share("Each of quantiles", level)
        repeater, space = self._repeater, self._repeater.space
        tasks = [(row, self._seed, levels.ravel()) for row in _rows(self._like_fitted(X))]
        outcomes = repeater.map(_predict_row, tasks, self.n_jobs, repeater.estimator.progress)
        failed = {i: row for i, row in enumerate(outcomes) if isinstance(row, ABCelError)}
        if failed:
            first = min(failed)
            if self.on_failure == "raise":
                failed[first].add_note(f"This is row {first} of X.")
                raise failed[first]
            _warn(list(failed), "have no posterior, and get the prior's values", failed[first])
            prior = space.values(space.sample(N_PRIOR_DRAWS, stream(self._seed, "prior")))
            for i in failed:
                outcomes[i] = _describe(prior, levels.ravel()), []
        if doubtful := [i for i, (_, messages) in enumerate(outcomes) if messages]:
            _warn(doubtful, "gave warnings", outcomes[doubtful[0]][1][0])
        table = np.array([row for row, _ in outcomes])
        table = table[:, [space.labels.index(name) for name in self.parameter_names_]]
        table = table[:, 0] if self._flat else table
        y = (
            table[..., 2:].reshape(table.shape[:-1] + levels.shape)
            if levels.size
            else table[..., 0]
        )
        return (y, table[..., 1]) if return_std else y

    def _like_fitted(self, X: Any) -> Any:
        """Put a table's columns in the order seen in ``fit``, and refuse any others."""
        if getattr(X, "ndim", 0) == 2 and X.shape[1] != getattr(self, "n_features_in_", X.shape[1]):
            raise InputError(
                f"X has {X.shape[1]} features, but ABCelRegressor is expecting "
                f"{self.n_features_in_} features as input. Simulate data of the new size."
            )
        if not (isinstance(X, pd.DataFrame) and hasattr(self, "feature_names_in_")):
            return X
        if set(X.columns) != set(names := list(self.feature_names_in_)):
            raise InputError(f"The columns of X are {list(X.columns)}, but fit saw {names}.")
        return X[names]


def _rows(X: Any) -> list[Any]:
    if isinstance(X, pd.DataFrame):
        numbered = X.columns.inferred_type != "string"
        return [row.to_numpy() if numbered else row.rename(None) for _, row in X.iterrows()]
    if sparse.issparse(X) or not hasattr(X, "__len__") or not len(X):
        raise InputError(
            "X must be a dense array or a list, with one or more data sets as its rows; sparse "
            f"data sets go in a list. Got {type(X).__name__}."
        )
    return list(X)


def _compare(repeater: Repeater, rows: list[Any], targets: np.ndarray, seed: int) -> None:
    """Warn where the data sets lie outside the simulations at their parameters far too often."""
    space, outside = repeater.space, []
    estimator = clone(repeater.estimator).set_params(random_state=seed, n_jobs=1)
    with estimator._piloted(repeater.simulator, rows[0], repeater.prior) as problem:
        experiment = problem.experiment
        for i in np.isfinite(space.log_density(space.points(targets))).nonzero()[0][:_N_COMPARED]:
            with np.errstate(all="ignore"):
                own = experiment.summarise_observed(rows[i])
                rng = stream(seed, "compare", i)
                cloud = experiment.replicates(targets[i], _N_REPLICATES, rng).summaries
            if cloud is not None:
                outside.append((own < cloud.min(axis=0)) | (own > cloud.max(axis=0)))
    counts = np.reshape(outside, (-1, len(experiment.names))).sum(axis=0)
    level = min(1e-5, 1e-3 / len(counts))
    flags = stats.binom.sf(counts - 1, len(outside), 2 / (_N_REPLICATES + 1)) < level
    if flags.any():
        warnings.warn(
            "X does not look like the simulator's data at y, in the summaries "
            f"{named(experiment.names, flags)}, so predictions will be wrong. Check the order of "
            "y's columns. Earlier steps of a Pipeline do not reach the simulations: move them "
            "into the estimator's summaries.",
            MisfitWarning,
            stacklevel=3,
        )


def _predict_row(repeater: Repeater, row: Any, seed: int, levels: np.ndarray) -> Any:
    contents = joblib.hash(clean(row, simulated=False))
    fit = repeater.fit(row, root_seed(stream(seed, "row", contents)))
    if isinstance(fit, ABCelError):
        return fit
    doubts = [str(warning) for warning in fit._run.warnings if not warning._of_settings]
    return _describe(fit._values(), levels), doubts


def _describe(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the mean, the standard deviation and the quantiles, a row for each parameter."""
    return np.vstack([draws.mean(axis=0), draws.std(axis=0), np.quantile(draws, levels, axis=0)]).T


def _warn(rows: list[int], what: str, first: object) -> None:
    message = f"{len(rows)} row(s) of X {what}: {rows[:10]}. The first: {first}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)

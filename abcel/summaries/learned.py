"""Summaries learned by regressing the parameters on features of simulated data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags, get_tags

from abcel.data.arrays import to_float
from abcel.data.labels import Labels, table_labels
from abcel.exceptions import InputError, InputTypeError
from abcel.summaries.machinery.base import Composite, Targets
from abcel.summaries.machinery.batch import Batch
from abcel.summaries.machinery.foreign import on_finite_rows, predictor, training_rows
from abcel.summaries.machinery.steps import Chain, freeze_table


class LearnedSummaries(Composite):
    """One summary for each parameter: a regression's prediction of it from many features.

    An estimator trains this on pilot simulations from the prior, and then freezes it. Data sets
    with a NaN or infinite feature are left out of the training, and give NaN.

    Parameters
    ----------
    features : transformer, function of one data set or list of steps, optional
        What the regression sees. By default the data themselves, flattened.
    regressor : scikit-learn regressor, optional
        Cloned for each parameter, so that it need only have one output and no parameter's scale
        drowns another's. One that only does several outputs is fitted to all parameters at once.
        By default, least squares on standardised features.

    Attributes
    ----------
    features_ : transformer, function, list or None
        The fitted clone of ``features``.
    regressors_ : list of regressors
        The fitted clones of ``regressor``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from abcel.summaries import Quantiles
    >>> rng = np.random.default_rng(0)
    >>> mu = rng.uniform(-5, 5, 500)
    >>> X = rng.normal(mu[:, None], 1, (500, 100))
    >>> learned = LearnedSummaries(Quantiles(np.linspace(0.05, 0.95, 19)), Ridge()).fit(X, mu)
    >>> learned.transform(rng.normal(3, 1, (1, 100))).round()
    array([[3.]])
    """

    def __init__(self, features: Any = None, regressor: Any = None) -> None:
        self.features = features
        self.regressor = regressor

    def _needs_training(self) -> bool:
        return True

    def _learn_and_apply(
        self, batch: Batch, labels: Labels, targets: Targets
    ) -> tuple[Batch, Labels]:
        regressor = self._regressor()
        parameters = _parameters(targets.values, len(batch.data))
        self.features_ = clone(self.features, safe=False)
        features = freeze_table(self.features_, batch, labels, targets)
        table, parameters = training_rows(features.output.data, parameters, "LearnedSummaries")
        columns = [parameters] if _only_multi_output(regressor) else list(parameters.T)
        self.regressors_ = [_fit(regressor, table, column) for column in columns]
        count = parameters.shape[1]
        predict = _Predictions([predictor(fitted) for fitted in self.regressors_], count)
        predict.compresses = features.names
        self._step = Chain([features.step, predict])
        names = range(count) if targets.names is None else targets.names
        return predict(features.output), table_labels(f"learned_{name}" for name in names)

    def _regressor(self) -> Any:
        if self.regressor is None:
            from sklearn.linear_model import LinearRegression
            from sklearn.pipeline import make_pipeline
            from sklearn.preprocessing import StandardScaler

            return make_pipeline(StandardScaler(), LinearRegression())
        usable = all(hasattr(self.regressor, name) for name in ("fit", "get_params"))
        if isinstance(self.regressor, type) or not usable:
            raise InputTypeError(
                "regressor must be an instance of a scikit-learn regressor, such as Ridge(), "
                f"got {self.regressor!r}."
            )
        return self.regressor

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        return tags


class _Predictions:
    """A step from a table of features to the predicted parameters."""

    compresses: Sequence[str] = ()  # the names of the features

    def __init__(self, predictors: list[Callable[[np.ndarray], np.ndarray]], count: int) -> None:
        self.predictors = predictors
        self.count = count

    def _predict(self, table: np.ndarray) -> np.ndarray:
        columns = [to_float(predict(table.copy())) for predict in self.predictors]
        return np.ascontiguousarray(np.column_stack(columns))

    def __call__(self, batch: Batch) -> Batch:
        return Batch(on_finite_rows(self._predict, batch.data, (self.count,)))


def _parameters(y: Any, n_datasets: int) -> np.ndarray:
    if y is None:
        raise InputError(
            "LearnedSummaries requires y to be passed, but the target y is None. Give the "
            "parameters behind each data set."
        )
    values = to_float(y)
    if values.ndim not in (1, 2) or len(values) != n_datasets or not values.size:
        raise InputError(
            f"y must have shape ({n_datasets},) or ({n_datasets}, parameters), a row for each "
            f"data set, got {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError("y contains NaN or infinity. Remove those rows from X and y.")
    return values.reshape(n_datasets, -1)


def _only_multi_output(regressor: Any) -> bool:
    last = regressor.steps[-1][1] if hasattr(regressor, "steps") else regressor
    return hasattr(last, "__sklearn_tags__") and not get_tags(last).target_tags.single_output


def _fit(regressor: Any, table: np.ndarray, target: np.ndarray) -> Any:
    fitted = clone(regressor)
    fitted.fit(table.copy(), target.copy())
    if not hasattr(fitted, "predict"):
        raise InputTypeError(f"regressor must have a predict method, got {regressor!r}.")
    # Threads add up a forest's trees in varying order, and cost more than a small batch does.
    threads = [key for key, jobs in fitted.get_params().items() if key.endswith("n_jobs") and jobs]
    return fitted.set_params(**dict.fromkeys(threads, 1))

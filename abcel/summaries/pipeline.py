"""Named branches of summaries, side by side."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Self

from sklearn.base import clone
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from abcel.data.labels import Labels
from abcel.exceptions import InputError, InputTypeError
from abcel.summaries.machinery.base import Composite, Targets
from abcel.summaries.machinery.batch import Batch
from abcel.summaries.machinery.steps import freeze_table, needs_training, side_by_side


class SummaryPipeline(Composite):
    """Named branches that each summarise the same data, with their outputs side by side.

    A branch with one output gives it the branch's name; otherwise the names are
    ``branch__feature``. ``set_params`` reaches a branch as ``branch__setting``, and a step of a
    list by its position, as ``branch__1__setting``.

    Parameters
    ----------
    branches : list of (str, branch)
        A branch is a transformer (ours, scikit-learn's or another ``SummaryPipeline``), a
        function of one data set, or a list of those, applied in turn.

    Attributes
    ----------
    branches_ : list of (str, branch)
        Fitted clones of the branches.

    Examples
    --------
    >>> import numpy as np
    >>> from abcel.summaries import Moments, Quantiles
    >>> summaries = SummaryPipeline(
    ...     [("mean", Moments((1,))), ("size", [np.abs, Quantiles((0.25, 0.75))]), ("ptp", np.ptp)]
    ... )
    >>> summaries.fit_transform([[-2, -1, 0, 3, 5]])
    array([[1., 1., 3., 7.]])
    >>> summaries.get_feature_names_out().tolist()
    ['mean', 'size__q0.25', 'size__q0.75', 'ptp']
    >>> summaries.set_params(size__1__probabilities=0.5).fit_transform([[-2, -1, 0, 3, 5]])
    array([[1., 2., 7.]])
    """

    def __init__(self, branches: Sequence[tuple[str, Any]]) -> None:
        self.branches = branches

    def _learn_and_apply(
        self, batch: Batch, labels: Labels, targets: Targets
    ) -> tuple[Batch, Labels]:
        branches = [(name, clone(branch, safe=False)) for name, branch in self._checked()]
        tables, names = [], []
        for name, branch in branches:
            try:
                table = freeze_table(branch, batch, labels, targets)
            except Exception as error:
                error.add_note(f"In the summary branch {name!r}.")
                raise
            tables.append(table)
            names += [name] if len(table.names) == 1 else [f"{name}__{n}" for n in table.names]
        self._step, output, labels = side_by_side(tables, names)
        self.branches_ = branches
        return output, labels

    def _needs_training(self) -> bool:
        return any(needs_training(branch) for _, branch in self._checked())

    def _pairs(self) -> list[tuple[str, Any]]:
        """The branches, or none if they are malformed: only ``fit`` may complain of that."""
        well_formed = isinstance(self.branches, list | tuple) and all(
            isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
            for pair in self.branches
        )
        return [(name, branch) for name, branch in self.branches] if well_formed else []

    def _checked(self) -> list[tuple[str, Any]]:
        pairs = self._pairs()
        if not pairs:
            raise InputTypeError(
                "branches must be a non-empty list of (name, branch) pairs, such as "
                f"[('mean', Moments((1,)))], got {self.branches!r}."
            )
        names = [name for name, _ in pairs]
        if len(set(names)) < len(names) or any(n in ("", "branches") or "__" in n for n in names):
            raise InputError(
                "Branch names must be distinct, not empty, not 'branches' and free of '__', "
                f"got {names}."
            )
        return pairs

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the settings; with ``deep``, also each branch, each step and their settings."""
        params = super().get_params(deep=False)
        if deep:
            for name, branch in self._pairs():
                params |= {key: value for key, value in _walk(name, branch) if key != "branches"}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings, or replace whole branches or steps, by the keys of ``get_params``."""
        self.branches = params.pop("branches", self.branches)
        if params:
            self.branches = _updated(self._pairs(), params, "SummaryPipeline")
        return self

    def _sk_visual_block_(self) -> Any:
        """Draw the notebook diagram as that of the like ``FeatureUnion``."""
        pairs = self._pairs() or [("branches", repr(self.branches))]
        return FeatureUnion([(n, _drawable(branch)) for n, branch in pairs])._sk_visual_block_()


def _has_params(step: Any) -> bool:
    return hasattr(step, "get_params") and not isinstance(step, type)


def _numbered(steps: Sequence[Any]) -> list[tuple[str, Any]]:
    return [(str(position), step) for position, step in enumerate(steps)]


def _walk(path: str, step: Any) -> Iterator[tuple[str, Any]]:
    yield path, step
    if isinstance(step, list | tuple):
        for position, member in _numbered(step):
            yield from _walk(f"{path}__{position}", member)
    elif _has_params(step):
        yield from ((f"{path}__{key}", value) for key, value in step.get_params().items())


def _updated(
    pairs: list[tuple[str, Any]], params: dict[str, Any], owner: str
) -> list[tuple[str, Any]]:
    """Named steps after ``params``: replacements first, then settings within them."""
    steps = dict(pairs)
    if len(steps) < len(pairs):
        raise InputError(f"Branch names must be distinct, got {[name for name, _ in pairs]}.")
    nested: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in params.items():
        name, separator, rest = key.partition("__")
        if name not in steps:
            raise InputError(f"Invalid parameter {name!r} for {owner}. Choose from {list(steps)}.")
        if separator:
            nested[name][rest] = value
        else:
            steps[name] = value
    for name, settings in nested.items():
        step = steps[name]
        if isinstance(step, list | tuple):
            members = _updated(_numbered(step), settings, f"the list of steps {name!r}")
            steps[name] = [member for _, member in members]
        elif _has_params(step):
            step.set_params(**settings)
        else:
            raise InputError(
                f"Invalid parameters {list(settings)}: {name!r} is {step!r}, which has no "
                "settings. Replace it whole."
            )
    return list(steps.items())


def _drawable(step: Any) -> Any:
    if isinstance(step, list | tuple):
        return Pipeline([(name, _drawable(member)) for name, member in _numbered(step or [None])])
    return FunctionTransformer(step) if callable(step) and not _has_params(step) else step

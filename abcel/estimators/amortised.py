"""Posteriors for many data sets from one set of simulations over the prior."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy import spatial, special
from sklearn.base import clone

from abcel.data.independent import Independent
from abcel.estimators.designs import Design, for_each_group, is_shared, joined
from abcel.estimators.recycled import RecycledABCel
from abcel.estimators.repeats import Posterior, Repeater
from abcel.exceptions import (
    ABCelError,
    ABCelWarning,
    ConvergenceWarning,
    InputError,
    SimulatorWarning,
    SummaryError,
)
from abcel.randomness import root_seed, stream
from abcel.recycling.groups.audit import objections
from abcel.recycling.groups.waves import GroupOutcome
from abcel.recycling.learning import one_thread
from abcel.validation import check_choice

_GROUPS = 50, 300  # from the prior, around which the simulations go: at least and at most
_SHARE = 0.1  # of n_simulations, that their rows may cost on top
_FEW_DRAWS = 200  # for each of those, whose posteriors nobody reads
_MAX_VALUES, _MAX_ROWS = 10_000_000, 200_000  # draws and observed rows in one call of infer
_MAX_PAIRS = 10_000  # of neighbouring simulations, whose residuals are compared
_MAX_MISFIT = 0.3  # of the residuals' variance; it widens a posterior by a fifth
_DOUBTS = {
    "outside": "The data or their posterior lie where no simulation does; look for outliers, or "
    'set refit="doubtful".',
    "too_few": "Too few simulations resemble the data; raise n_simulations, or set "
    'refit="doubtful".',
    "misfit": "The model cannot match the data.",
    "unconverged": "The chains mix slowly; raise n_draws.",
}


def shares(refit: Any, estimator: Any, prior: Any) -> bool:
    """Tell whether ``refit`` asks for one set of simulations; refuse where that cannot serve."""
    check_choice("refit", refit, (True, "doubtful", False))
    if refit and refit != "doubtful":
        return False
    if is_shared(prior):
        raise InputError(
            "The groups share parameters, and the simulations for one population do not serve "
            "another. Leave refit out."
        )
    if not (isinstance(estimator, RecycledABCel) and estimator.likelihood in ("auto", "rows")):
        raise InputError(
            f'refit={refit!r} needs RecycledABCel with likelihood="auto" or "rows", which learns '
            "one rule for all data sets. Use that, or leave refit out."
        )
    return True


def is_doubtful(found: Posterior | ABCelError) -> bool:
    """Tell whether a fit of its own might do better by a data set. It would not mend a misfit."""
    return isinstance(found, ABCelError) or not found.converged


def _misfit(outcome: GroupOutcome, rng: np.random.Generator) -> list[str]:
    """Say so if the residuals of neighbouring simulations agree, as pure noise would not.

    A rule that blurs a sharp likelihood over a wide prior is calibrated, so it passes the audit.
    """
    rule, some = outcome.rule, rng.permutation(outcome.learnt)[:_MAX_PAIRS]
    values, rows = outcome.data.split(outcome.simulations[some])
    values, rows = values[rows.succeeded], rows[rows.succeeded]
    with one_thread():
        scores = np.nan_to_num(special.ndtri(rule.residuals(values[None], rows, rng)[0][0]))
        conditions = rows.conditions / (rows.conditions.std(axis=0) + 1e-300)
        places = np.hstack([rule.inputs.whitened(values), conditions])
        pairs = spatial.KDTree(places).query(places, 2, eps=1)[1]
    # Among equal places, the nearest need not be the row itself.
    others = np.where(pairs[:, 0] == np.arange(len(pairs)), pairs[:, 1], pairs[:, 0])
    shares = (scores * scores[others]).mean(axis=0) / (np.square(scores).mean(axis=0) + 1e-12)
    if (share := shares.max(initial=0)) < _MAX_MISFIT + 3 / np.sqrt(len(scores)):
        return []
    return [
        f"About {min(share, 1):.0%} of what the rule takes for noise in one outcome is its own "
        "misfit, so the posteriors are too wide."
    ]


class Amortised:
    """A fit to data sets from the prior, each a group, that serves others through ``infer``.

    The ``examples`` give those their numbers of rows and their conditions.

    Attributes
    ----------
    fit : RecycledABCel
    doubts : list of ABCelWarning
        Those that hold for any data.
    """

    def __init__(
        self,
        repeater: Repeater,
        examples: Sequence[Any],
        seed: int,
        n_jobs: int | None,
        progress: bool | str,
    ) -> None:
        estimator = clone(repeater.estimator)
        n_draws, n_jobs = estimator.n_draws, estimator.n_jobs if n_jobs is None else n_jobs
        estimator.set_params(n_jobs=n_jobs, progress=progress, n_draws=_FEW_DRAWS)
        estimator.set_params(random_state=root_seed(stream(seed, "amortised")))
        units = [repeater.units(own) for own in examples[: _GROUPS[1]]]
        n_rows, n_groups = np.mean([(len(own), own.max() + 1) for own in units], axis=0)
        wanted = np.clip(_SHARE * estimator.n_simulations / n_rows * n_groups, *_GROUPS)
        some = islice(cycle(zip(examples, units, strict=False)), int(np.ceil(wanted / n_groups)))
        prior = for_each_group(repeater.prior)
        design = Design(repeater.simulator, prior, joined(*zip(*some, strict=True)))
        with repeater.guarded() as source:
            observed, _ = design.simulate(source, stream(seed, "amortised data"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ABCelWarning)
            self.fit = estimator.fit(repeater.simulator, observed, prior)
        self.fit.set_params(n_draws=n_draws, progress=False)
        self.doubts: list[ABCelWarning] = [
            own for own in self.fit._run.warnings if isinstance(own, SimulatorWarning)
        ]
        found = [] if self.fit.audit_ is None else objections(self.fit.audit_)
        found += _misfit(self.fit._grouped.outcome, stream(seed, "misfit"))
        if found:
            said = [f"The {self.fit.n_simulations_:,} shared simulations were not enough.", *found]
            remedy = "Raise n_simulations, narrow the prior, or leave refit out."
            self.doubts.append(ConvergenceWarning(" ".join([*said, remedy])))
        self._passed = not found

    def posteriors(
        self, datasets: Sequence[Any], units: Sequence[np.ndarray]
    ) -> Iterator[Posterior | ABCelError]:
        """Yield the posterior of each data set, whose rows have these ``units``, in turn."""
        width, start, n_values, n_rows = self.fit._run.flat.prior.n_values, 0, 0, 0
        for stop, own in enumerate(units, 1):
            n_values += (own.max() + 1) * width * self.fit.n_draws
            n_rows += len(own)
            if n_values >= _MAX_VALUES or n_rows >= _MAX_ROWS or stop == len(units):
                yield from self._together(datasets[start:stop], units[start:stop])
                start, n_values, n_rows = stop, 0, 0

    def _together(
        self, datasets: Sequence[Any], units: Sequence[np.ndarray]
    ) -> list[Posterior | ABCelError]:
        """Infer in one call. Where some data have no summaries, halving finds them."""
        observed: Independent = joined(datasets, units)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ABCelWarning)
                fit = self.fit.infer(observed)
        except SummaryError as error:
            if not (half := len(datasets) // 2):
                return [error]
            halves = slice(half), slice(half, None)
            return [found for own in halves for found in self._together(datasets[own], units[own])]
        assert fit.doubts_ is not None
        space, known = fit._run.flat, set(map(str, self.doubts))
        values = space.split(np.concatenate(fit._run.draws.points))[1]
        common = [
            str(own)
            for own in fit._run.warnings
            if isinstance(own, SimulatorWarning) and str(own) not in known
        ]
        flags = {name: fit.doubts_[name].values for name in _DOUBTS}
        # The edge holds a posterior back, so few draws cross it even where most belong beyond.
        flags["outside"] = flags["outside"] | (fit.doubts_["outside_share"].values > 0)
        found, start = list[Posterior | ABCelError](), 0
        for own in units:
            groups = slice(start, start := start + own.max() + 1)
            raised = [name for name in _DOUBTS if flags[name][groups].any()]
            draws = space.flat(np.empty((len(values), 0)), values[:, groups])
            converged = self._passed and set(raised) <= {"misfit"}
            doubts = [_DOUBTS[name] for name in raised] + common
            found.append(Posterior(draws, doubts, converged, "misfit" in raised, 0))
        return found

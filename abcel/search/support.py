"""Explaining why the search found no support."""

import numpy as np

from abcel.exceptions import ABCelError, SimulatorError, SupportError
from abcel.search.probes import Probes
from abcel.simulation import Experiment
from abcel.simulation.degeneracy import (
    check_bounds,
    check_clouds,
    collinear_summaries,
    constant_summaries,
    named,
)
from abcel.simulation.misfit import culprits, mahalanobis

_N_BEST = 10  # clouds that are blamed together, so that no one cloud's luck decides
_N_CHECKED = 4  # of them; a fault of the summaries shows in all
_NEARLY_ALWAYS = 0.9  # the share of them that a summary must miss to be called out of reach


def _best_clouds(probes: Probes) -> np.ndarray:
    complete = np.isfinite(probes.clouds[:, 0, 0])
    return probes.clouds[complete][np.argsort(-probes.scores[complete], kind="stable")[:_N_BEST]]


def check_probes(probes: Probes, experiment: Experiment) -> None:
    """Refuse summaries that are at their bound, constant or collinear near the data."""
    clouds = _best_clouds(probes)
    if len(clouds):
        pooled = np.concatenate(probes.clouds)
        for observed in experiment.each:
            check_bounds(pooled[np.isfinite(pooled[:, 0])], observed, experiment.names)
        check_clouds(list(clouds[:_N_CHECKED]), experiment.names)


def out_of_reach(
    names: list[str], observed: np.ndarray, cloud: np.ndarray, flags: np.ndarray
) -> str:
    """Set the flagged observed summaries beside the range of the simulated ones."""
    return "; ".join(
        f"{names[j]!r} is {observed[j]:.4g}, but the nearest simulations give "
        f"{cloud[:, j].min():.4g} to {cloud[:, j].max():.4g}"
        for j in flags.nonzero()[0]
    )


def no_support(
    probes: Probes, experiment: Experiment, tally: str, remedy: str, *, searched: bool, far: bool
) -> ABCelError:
    """Describe a failed search from its last probes.

    ``remedy`` says how to widen the likelihood's support, which helps unless the data are ``far``.
    """
    clouds, names, observed = _best_clouds(probes), experiment.names, experiment.observed
    if not len(clouds):
        return SimulatorError(
            "Nearly all simulations near the data fail, with NaN or infinite values or "
            "summaries, so that no set of replicates could be completed. Mend the simulator."
        )
    outside = (observed <= clouds.min(axis=1)) | (observed >= clouds.max(axis=1))
    flags = outside.mean(axis=0) >= _NEARLY_ALWAYS
    flat = np.mean([constant_summaries(c) | collinear_summaries(c) for c in clouds], axis=0) > 0.5
    if flags.any():
        cause = f"Out of reach: {out_of_reach(names, observed, np.concatenate(clouds), flags)}."
    elif flat.any():
        cause = f"The summaries {named(names, flat)} are mostly constant or collinear; remove one."
    else:
        blamed = culprits(
            len(names),
            lambda js: float(np.median([mahalanobis(c[:, js], observed[js]) for c in clouds])),
        )
        cause = f"Hardest to match together are the summaries {[names[j] for j in blamed]}."
    place = "anywhere in the prior" if searched else "near initial"
    check = "Widen the prior" if searched else "Leave initial out, or move it"
    check += ", check the model and the data's units, or drop a summary that it cannot match."
    if far:
        return SupportError(
            f"The model does not produce the observed summaries {place}. {cause} {check}"
        )
    return SupportError(
        f"The likelihood has next to no support {place}: {tally}. {remedy} {cause} "
        f"If that does not help: {check[0].lower()}{check[1:]}"
    )

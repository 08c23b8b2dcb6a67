"""Model criticism: could the fitted model have produced the observed summaries?"""

import numpy as np
import xarray as xr

from abcel.simulation.misfit import (
    culprits,
    joint_tail_probability,
    mahalanobis,
    tail_probabilities,
)

N_SIMULATIONS = 500  # five of them lie beyond the threshold below
SUSPECT = 0.01  # the joint tail probability at or below which a fit warns


def criticise(predicted: xr.DataArray, observed: xr.DataArray) -> xr.Dataset:
    """Set observed summaries against posterior predictive ones of shape (chain, draw, summary)."""
    cloud, values = np.concatenate(predicted.values), observed.values
    cloud = cloud[np.isfinite(cloud).all(axis=1)]
    tails, joint = np.full(len(values), np.nan), np.nan
    if len(cloud) > len(values) + 1:
        tails, joint = tail_probabilities(cloud, values), joint_tail_probability(cloud, values)
    suspect = np.zeros(len(values), bool)
    if len(cloud) >= 1 / SUSPECT:  # with many summaries the joint test can miss a wild one
        suspect = np.abs(values - np.median(cloud, axis=0)) > np.ptp(cloud, axis=0)
    if joint <= SUSPECT:
        suspect[culprits(len(values), lambda js: mahalanobis(cloud[:, js], values[js]))] = True
    return xr.Dataset(
        {
            "observed": observed,
            "tail_probability": ("summary", tails),
            "joint_tail_probability": joint,
            "suspect": ("summary", suspect),
        },
        attrs={"n_simulations": len(cloud)},
    )


def misfit_message(criticism: xr.Dataset) -> str | None:
    """Describe the suspect summaries, if there are any."""
    names = criticism["summary"].values[criticism["suspect"].values].tolist()
    if not names:
        return None
    return (
        f"The model cannot match the summaries {names}{' together' if len(names) > 1 else ''}: "
        "the joint posterior predictive tail probability is "
        f"{criticism['joint_tail_probability'].item():.3f}. The posterior may mislead, and be too "
        "narrow. Look at criticism_, and revise the model or the prior."
    )

"""Predictions that are averaged over the models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from abcel.choice.models import about
from abcel.montecarlo.weights import resample
from abcel.results.predictive import ENTRY


def averaged(
    fits: Mapping[str, Any], shares: np.ndarray, n: int, data: bool, rng: np.random.Generator
) -> xr.Dataset:
    """Have each fit predict its share of ``n`` draws, and shuffle them together."""
    n, shares = min(n, *(fit.posterior_.sizes["draw"] for fit in fits.values())), shares + 1e-300
    counts = np.bincount(resample(shares / shares.sum(), n, rng.random()), None, len(shares))
    parts = []
    for (name, fit), count in zip(fits.items(), counts, strict=True):
        if count:
            with about(name):
                part = fit.predict(int(count), data=data, random_state=rng)
            parts.append(part.assign_coords(model=("draw", np.full(count, name, object))))
    if longest := max(part.sizes.get(ENTRY, 0) for part in parts):
        parts = [part.pad({ENTRY: (0, longest - part.sizes[ENTRY])}) for part in parts]
    parts = [part.reindex_like(parts[0].drop_dims("draw")) for part in parts]
    joined: xr.Dataset = xr.concat(parts, "draw", join="exact").isel(draw=rng.permutation(n))
    return joined.assign_coords(draw=np.arange(n), model=joined["model"].astype(str).variable)

"""``--forecast``: a model of a series that runs on beyond its data, and what is shown of that."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.results import storage
from abcel.results.netcdf import for_tree
from abcel_models._model import Model, SizedSimulator

N_PATHS = 4000
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_SHOWN = 60, 5  # values before the forecast in its plot: at least, and for each of its steps


def running_on(model: Model, observed: Any, n: int, seed: int | None) -> Model:
    """Return the model with ``n`` gaps after its data, which its summaries do not see."""
    if observed is not None:
        observed = model.check_data(observed)
    seen = model.observed if observed is None else observed
    seen = pd.Series(model.simulate(seed) if seen is None else seen, dtype=float)
    simulator: Any = model.simulator
    cut = partial(_first, n=len(seen))
    return replace(
        model,
        simulator=SizedSimulator(simulator.func, len(seen) + n, *simulator.args[1:]),
        summaries=None if model.summaries is None else [cut, model.summaries],
        observed=pd.Series(np.append(seen, np.full(n, np.nan)), _continued(seen.index, n)),
        for_data=None,
        check_data=pd.Series,
    )


def _first(series: np.ndarray, n: int) -> np.ndarray:
    return series[:n]


def _continued(times: pd.Index, n: int) -> pd.Index:
    """Add ``n`` to times that rise evenly, by months where dates are monthly."""
    before, last = times[-2:].tolist()
    step = last - before
    if isinstance(times, pd.DatetimeIndex):
        months = 12 * (last.year - before.year) + last.month - before.month
        if months and times.is_month_end.all():
            step = pd.offsets.MonthEnd(months)
        elif months and times.day.nunique() == 1:
            step = pd.DateOffset(months=months)
    return times.append(pd.Index([last + k * step for k in range(1, n + 1)], name=times.name))


def report(paths: xr.Dataset, n: int) -> str:
    """Tabulate the last ``n`` values, and say how the check went."""
    data = paths["data"][..., -n:]
    values, times = data.values.reshape(-1, n), data.get_index(data.dims[-1])
    ends = np.quantile(values, [*_QUANTILES.values()], axis=0, method="inverted_cdf")
    table = pd.DataFrame(dict(zip(_QUANTILES, ends, strict=True)))
    if not (ends % 1).any():
        table = table.astype(int)
    if not str(times.name).startswith("data_dim_"):
        table.insert(0, times.name, times.astype(str), allow_duplicates=True)
    elif isinstance(times, pd.DatetimeIndex):
        table.insert(0, "date", times.astype(str))
    table.insert(0, "ahead", np.arange(1, n + 1), allow_duplicates=True)
    return (
        f"Forecast, given the values seen\n{table.to_string(index=False, float_format='%.3g')}\n"
        f"On {paths.attrs['n_held_out']} held-out simulations, its {paths.attrs['level']:.0%} "
        f"intervals covered {paths['coverage'][-n:].mean().item():.0%}."
    )


def save(fit: Any, paths: xr.Dataset, path: Path) -> None:
    """Write the fit, with the forecast in ArviZ's group for one."""
    tree = fit.to_datatree()
    tree["predictions"] = for_tree(paths[["data", "coverage"]])
    storage.save(tree, path)


def plot(fit: Any, paths: xr.Dataset, n: int) -> Any:
    """Draw the fan, after no more of a long series than leaves it room."""
    from abcel.plots import SeriesDisplay

    display = SeriesDisplay.from_estimator(fit, forecast=paths)
    times = paths[paths["data"].dims[-1]].values
    if len(times) > (shown := n + max(_SHOWN[0], _SHOWN[1] * n)):
        display.ax_.set_xlim(times[-shown], times[-1])
    return display.figure_

"""The runs behind the stored files of ``RecycledABCel`` and ``ModelChoice``, and their script.

    python -m tests.released.recycled_runs FOLDER

Run it with the release installed. A release's files are never written again.
"""

import contextlib
import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

import abcel
from tests.released.runs import MU, SAMPLE

DAYS = np.linspace(-1, 1, 40)
LINE = {"mu": stats.norm(), "slope": stats.norm()}


class Counted:
    """A simulator that counts its calls, and is interrupted at a limit."""

    def __init__(self, function, limit=np.inf):
        self.function, self.count, self.limit = function, 0, limit

    def __call__(self, rng, **parameters):
        if self.count >= self.limit:
            raise KeyboardInterrupt
        self.count += 1
        return self.function(rng=rng, **parameters)


def sample(mu, rng):
    return rng.normal(mu, 1, 30)


def line(mu, slope, rng):
    return rng.normal(mu + slope * DAYS, 1)


def reading(mu, rng):
    return rng.normal(mu, 1)


def trial(mu, rng):
    time = rng.normal(mu)
    return [rng.random() < stats.norm.cdf(time - mu), time]


def _trials():
    rng = np.random.default_rng(3)
    return abcel.Independent([trial(0.3, rng) for _ in range(12)])


def _series():
    values = line(0.3, 0.5, np.random.default_rng(1))
    return pd.Series(values, pd.date_range("2020-01-01", periods=40, name="day")).mask(
        np.arange(40) % 7 == 3
    )


def _table():
    rng = np.random.default_rng(2)
    parameters = pd.DataFrame({"mu": rng.uniform(-2, 2, 300)})
    return parameters, rng.normal(parameters.values, 1, (300, 30))


def _estimator(summaries=None, n=600, **settings):
    return abcel.RecycledABCel(summaries, n, n_draws=500, random_state=0, **settings)


# The estimator, the simulator, the data, the prior, and any other arguments of fit.
RUNS = {
    "summaries": (_estimator(abcel.Moments((1,))), sample, SAMPLE, MU, {}),
    "empirical": (_estimator(np.mean, likelihood="empirical"), sample, SAMPLE, MU, {}),
    "gaps": (_estimator(), line, _series(), LINE, {}),
    "independent": (_estimator(n=1200), reading, abcel.Independent(SAMPLE[:8]), MU, {}),
    "trials": (_estimator(n=1200), trial, _trials(), MU, {}),
    "table": (_estimator(np.mean, 300), sample, SAMPLE, MU, {"simulations": _table()}),
}
CHOICE = abcel.ModelChoice(np.mean, 600, random_state=0)


def models(limit=np.inf):
    return {"none": (Counted(sample), {"mu": 0.0}), "some": (Counted(sample, limit), MU)}


def write(scratch):
    things = {}
    for name, (estimator, function, observed, prior, more) in RUNS.items():
        things[name] = clone(estimator).fit(Counted(function), observed, prior, **more)
        simulator = Counted(function, int(0.85 * estimator.n_simulations))
        with contextlib.suppress(KeyboardInterrupt):
            path = scratch / f"{name}.checkpoint"
            clone(estimator).fit(simulator, observed, prior, checkpoint=path, **more)
    things["table_alone"] = _estimator(np.mean).fit(None, SAMPLE, MU, simulations=_table())
    things["choice"] = clone(CHOICE).fit(models(), SAMPLE)
    with contextlib.suppress(KeyboardInterrupt):
        clone(CHOICE).fit(models(500), SAMPLE, checkpoint=scratch / "choice.checkpoints")
    for name, thing in things.items():
        thing.save(scratch / f"{name}.nc")
        predicted = None if name == "table_alone" else thing.predict(8)["summaries"].values
        (scratch / f"{name}.pickle").write_bytes(pickle.dumps((thing, predicted)))


def main(write):
    """Have ``write`` fill a folder, and compress its files into the one that was asked for."""
    warnings.simplefilter("ignore", abcel.ABCelWarning)
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        for file in filter(Path.is_file, Path(scratch).rglob("*")):
            target = Path(sys.argv[1]) / f"{file.relative_to(scratch)}.xz"
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(lzma.compress(file.read_bytes()))


if __name__ == "__main__":
    from tests.released import recycled_runs  # so that pickles name it, and not __main__

    main(recycled_runs.write)

"""The runs behind the stored files of each release, and the script that writes them.

    python -m tests.released.runs FOLDER

Run it with the release installed. A release's files are never written again.
"""

import contextlib
import lzma
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler

import abcel
import abcel_models

SAMPLE = stats.norm(0.3, 1).ppf((np.random.default_rng(0).permutation(30) + 0.5) / 30)
MU = {"mu": stats.norm()}


class Sample:
    """Normal values. It counts its data sets, and is interrupted at a limit."""

    def __init__(self, limit=np.inf):
        self.count, self.limit = 0, limit

    def __call__(self, mu, rng, n_replicates, **others):
        if self.count + n_replicates > self.limit:
            raise KeyboardInterrupt
        self.count += n_replicates
        return rng.normal(mu, 1, (n_replicates, 30))


def given_tau(tau):
    return stats.norm(0, tau)


def frame(mu, rng, **others):
    return pd.DataFrame({"a": rng.normal(mu, 1, 30), "b": rng.normal(0, 1, 30)})


def named(data):
    return {"middle": data["a"].median()}


def _runs():
    mean, seeded = abcel.Moments((1,)), {"random_state": 0}
    for sampler in ("adaptive", "emcee", "importance"):
        settings = {"m": 12, "sampler": sampler, "target_ess": 40} | seeded
        yield f"abcel_{sampler}", (abcel.ABCel(mean, **settings), MU)
        yield f"synthetic_{sampler}", (abcel.SyntheticLikelihood(mean, **settings), MU)
    yield "rejection", (abcel.RejectionABC(mean, 16_000, 0.005, "linear", **seeded), MU)
    nested = abcel.JointPrior({"tau": stats.expon(), "mu": given_tau, "turn": stats.vonmises(2)})
    short = {"m": 12, "sampler": "importance", "target_ess": 40, "calibrate": True} | seeded
    yield "dependent_prior", (abcel.ABCel(mean, **short), nested)


RUNS = dict(_runs())


def other_pickles():
    """Fits and transformers that between them hold every kind of internal object."""
    quick = {"sampler": "importance", "target_ess": 20, "calibrate": True, "random_state": 0}
    prior = MU | {
        "shares": stats.dirichlet([2, 2]),
        "level": stats.rv_discrete(values=([0.5, 2.0], [0.5, 0.5])),
        "wide": stats.cauchy(),
        "rate": stats.loguniform(1e-3, 1),
        "fixed": 2,
    }
    learned = abcel.LearnedSummaries([abcel.Quantiles(), StandardScaler()])
    branches = [("own", named), ("size", [np.abs, abcel.Extremes("max")])]
    observed = frame(0.3, np.random.default_rng(0))
    rejection = abcel.RejectionABC(abcel.SummaryPipeline(branches), 600, 0.1, random_state=0)
    X, y = abcel.make_datasets(Sample(), MU, 3, random_state=0)
    regressor = abcel.ABCelRegressor(abcel.ABCel(np.mean, **quick), Sample(), MU)
    series = [abcel.Differences(), abcel.Periodogram(bands=2)]
    pipeline = abcel.SummaryPipeline([("power", series), ("mean", np.mean), ("n", abcel.Length())])
    return {
        "labelled": rejection.fit(frame, observed, prior),
        "learned": abcel.ABCel(learned, **quick).fit(Sample(), SAMPLE, MU),
        "arch": abcel_models.arch(100).fit(**quick),
        "erdos_renyi": abcel_models.erdos_renyi(20).fit(**quick),
        "regressor": regressor.fit(X, y),
        "pipeline": pipeline.fit(X),
    }


def answer(thing):
    """What a stored object says when it is used."""
    if isinstance(thing, abcel.ABCelRegressor):
        return thing.predict(SAMPLE[None])
    if hasattr(thing, "transform"):
        return thing.transform(SAMPLE[None])
    return thing.predict(8)["summaries"].values


def write(folder):
    folder.mkdir()
    scratch, things = Path(tempfile.mkdtemp()), other_pickles()
    for name, (estimator, prior) in RUNS.items():
        fit = things[name] = clone(estimator).fit(Sample(), SAMPLE, prior)
        fit.save(scratch / f"{name}.nc")
        path = scratch / f"{name}.checkpoint"
        with contextlib.suppress(KeyboardInterrupt):
            simulator = Sample(int(0.9 * (fit.n_simulations_ - 500)))
            clone(estimator).fit(simulator, SAMPLE, prior, checkpoint=path)
    for name, thing in things.items():
        (scratch / f"{name}.pickle").write_bytes(pickle.dumps((thing, answer(thing))))
    for file in scratch.iterdir():
        (folder / f"{file.name}.xz").write_bytes(lzma.compress(file.read_bytes()))
    shutil.rmtree(scratch)


if __name__ == "__main__":
    from tests.released import runs  # so that pickles name this module, and not __main__

    warnings.simplefilter("ignore", abcel.ABCelWarning)
    runs.write(Path(sys.argv[1]))

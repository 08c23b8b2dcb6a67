"""The runs behind the stored files of fits by steps, of text, and of gaps with failures.

    python -m tests.released.step_runs FOLDER

Run it with the release installed. A release's files are never written again.
"""

import contextlib
import pickle

import numpy as np
from scipy import signal, stats
from sklearn.base import clone

import abcel
from tests.released.recycled_runs import Counted, main


def series(mu, rng):
    return signal.lfilter([1], [1, -0.6], rng.normal(mu, 1, 40))


def image(mu, rng):
    return signal.lfilter([1], [1, -0.6], rng.normal(mu, 1, (9, 9)))


def events(mu, rng):
    return np.sort(rng.random(rng.poisson(15 * np.exp(mu))))


def patient(mu, rng):
    return {"arm": rng.choice(["drug", "placebo"]), "change": rng.normal(mu)}


def failing(mu, rng):
    return rng.normal(mu, 1, 10) * (np.nan if rng.random() < 0.05 else 1)


def _run(function, likelihood, gaps=()):
    observed = function(0.3, np.random.default_rng(1))
    for gap in gaps:
        observed[gap] = np.nan
    estimator = abcel.RecycledABCel(None, 400, likelihood=likelihood, n_draws=500, random_state=0)
    return estimator, function, observed, {"mu": stats.norm(0, 0.5)}


RUNS = {
    "series": _run(series, "steps", [5, 6, 20]),
    "image": _run(image, "steps"),
    "events": _run(events, "auto"),
    "text": _run(patient, "auto"),
    "failing": _run(failing, "auto", [3]),
}


def write(scratch):
    for name, (estimator, function, observed, prior) in RUNS.items():
        fit = clone(estimator).fit(Counted(function), observed, prior)
        fit.save(scratch / f"{name}.nc")
        predicted = fit.predict(8)["summaries"].values
        (scratch / f"{name}.pickle").write_bytes(pickle.dumps((fit, predicted)))
        with contextlib.suppress(KeyboardInterrupt):
            path = scratch / f"{name}.checkpoint"
            clone(estimator).fit(Counted(function, 360), observed, prior, checkpoint=path)


if __name__ == "__main__":
    from tests.released import step_runs  # so that pickles name it, and not __main__

    main(step_runs.write)

"""The runs behind the stored files of priors from draws, and of choices from finished runs."""

import contextlib
import pickle

import numpy as np
from scipy import stats

import abcel
from tests.released.recycled_runs import Counted, reading

_RNG = np.random.default_rng(0)
DRAWS = {"mu": _RNG.normal(1, 0.5, 400), "n": _RNG.poisson(3, 400), "size": np.full(400, 7)}
_MU = _RNG.uniform(-4, 4, 400)
TABLES = {"none": (None, _RNG.normal(size=400)), "some": ({"mu": _MU}, _RNG.normal(_MU))}


def shifted(mu, n, size, rng):
    return rng.normal([mu, n])


def chosen(simulator, **options):
    models = {"none": (None, {"mu": 0}), "some": (simulator, {"mu": stats.norm()})}
    estimator = abcel.ModelChoice(None, 300, random_state=0)
    return estimator.fit(models, 1.0, simulations=TABLES, **options)


def write(scratch):
    prior = abcel.prior_from_draws(DRAWS)
    estimator = abcel.RecycledABCel(None, 300, n_draws=200, random_state=0)
    estimator.fit(shifted, [1.0, 3.0], prior).save(scratch / "from_draws.nc")
    (scratch / "from_draws.pickle").write_bytes(pickle.dumps(prior))
    (choice := chosen(None)).save(scratch / "choice_tables.nc")
    (scratch / "choice_tables.pickle").write_bytes(pickle.dumps(choice))
    with contextlib.suppress(KeyboardInterrupt):
        chosen(Counted(reading, 250), checkpoint=scratch / "choice_tables.checkpoints")

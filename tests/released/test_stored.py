"""What users stored with a release still opens, resumes and predicts."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone

import abcel
from tests.released.classes import assert_plain
from tests.released.runs import RUNS, SAMPLE, Sample, answer

FOLDER = Path(__file__).with_name("0.1")
PICKLES = sorted(path.name.partition(".")[0] for path in FOLDER.glob("*.pickle.xz"))


def unpacked(name, folder):
    path = folder / name
    path.write_bytes(lzma.decompress((FOLDER / f"{name}.xz").read_bytes()))
    return path


@pytest.mark.parametrize("name", PICKLES)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickle_gives_the_answers_that_it_gave(name, tmp_path):
    thing, expected = pickle.loads(unpacked(f"{name}.pickle", tmp_path).read_bytes())
    for each in (thing, pickle.loads(pickle.dumps(thing))):
        # The regressor makes a new fit, which need only be of the same posterior.
        np.testing.assert_allclose(answer(each), expected, 1e-6, 0.2 * (name == "regressor"))
    if hasattr(thing, "posterior_"):
        assert f"{thing.n_simulations_:,} simulations" in str(thing)
        thing.save(tmp_path / "again.nc")
        again = abcel.load(tmp_path / "again.nc")
        xr.testing.assert_equal(again["posterior"].to_dataset(), thing.posterior_)
        for label, values in thing.sample(5).items():
            # The stored values were rounded by another processor.
            stored = thing.posterior_[label].values.reshape(-1, 1)
            assert np.isclose(values.values.ravel(), stored, 1e-12, 0).any(axis=0).all()
    if hasattr(thing, "log_posterior"):
        label = thing.summary()["parameter"].values[0]
        middle = thing.posterior_[label].median().item()
        assert np.isfinite(thing.log_posterior({label: [middle]}, 20)["log_posterior"]).all()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore::abcel.ConvergenceWarning")  # the runs are short
def test_a_checkpoint_resumes_to_the_saved_fit(name, tmp_path):
    saved, (estimator, prior) = abcel.load(unpacked(f"{name}.nc", tmp_path)), RUNS[name]
    simulator, path = Sample(), unpacked(f"{name}.checkpoint", tmp_path)
    fit = clone(estimator).fit(simulator, SAMPLE, prior, checkpoint=path)
    xr.testing.assert_allclose(fit.posterior_, saved["posterior"].to_dataset())
    assert simulator.count < 0.5 * fit.n_simulations_
    assert_plain(pickle.dumps(fit))
    assert {"sample_stats", "prior", "observed_data", "criticism"} <= set(saved.children)

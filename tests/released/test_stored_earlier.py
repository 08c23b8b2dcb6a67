"""What users stored of priors from draws, and of choices from finished runs, still opens."""

import pickle
from functools import partial

import pytest
import xarray as xr

import abcel
from tests.problems import quietly
from tests.released.earlier_runs import DRAWS, chosen
from tests.released.recycled_runs import Counted, reading

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=["0.4"])
def stored(request, unpack):
    return partial(unpack, request.param)


def test_a_prior_from_draws_and_its_fit(stored):
    prior = pickle.loads(stored("from_draws.pickle").read_bytes())
    batch = abcel.RecycledABCel(random_state=0).propose(2000, prior=prior)
    assert batch["mu"].mean() == pytest.approx(DRAWS["mu"].mean(), abs=0.05)
    assert batch["n"].min() == 0
    assert abcel.load(stored("from_draws.nc")).as_prior().distributions["size"] == 7


def test_a_choice_from_tables(stored):
    choice = pickle.loads(stored("choice_tables.pickle").read_bytes())
    saved = abcel.load(stored("choice_tables.nc"))
    xr.testing.assert_equal(choice.summary(), saved["comparison"].to_dataset())
    assert choice.propose(20)["some"].shape == (20, 1)
    with pytest.raises(abcel.InputError, match="of the 100 needed"):
        choice.confusion()


def test_its_checkpoints_resume(stored):
    simulator = Counted(reading)
    choice = quietly(chosen, simulator, checkpoint=stored("choice_tables.checkpoints"))
    assert simulator.count < 150
    assert choice.probabilities_[0] == pytest.approx(0.524, abs=0.1)

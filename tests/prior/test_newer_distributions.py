"""SciPy's newer distributions, transformed or not, are the same prior in every process."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from abcel import JointPrior
from abcel.execution.shipping import pack, unpack
from abcel.prior import ParameterSpace
from tests.problems import SEED

GAMMA, POISSON = map(stats.make_distribution, (stats.gamma, stats.poisson))
FAMILIES = {
    "normal": lambda a: stats.Normal(mu=a, sigma=2),
    "truncate": lambda a: stats.truncate(stats.Normal(mu=a, sigma=2), 0, 3),
    "exp": lambda a: stats.exp(stats.Normal(mu=a, sigma=0.5)),
    "log": lambda a: stats.log(stats.Uniform(a=a, b=5)),
    "abs": lambda a: stats.abs(stats.Normal(mu=a, sigma=2)),
    "shifted": lambda a: 3 * stats.Normal() + a,
    "mixture": lambda a: stats.Mixture([stats.Normal(mu=a, sigma=0.1), stats.Normal()]),
    "order": lambda a: stats.order_statistic(stats.Normal(mu=a, sigma=2), r=2, n=5),
    "made": lambda a: GAMMA(a=a),
    "discrete": lambda a: POISSON(mu=a),
}


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_worker_gets_the_distribution(name, dependent, monkeypatch):
    monkeypatch.setattr("abcel.prior.space._N_SURVEYED", 30)
    family, n = FAMILIES[name], 40 if dependent and name == "mixture" else 400
    prior = JointPrior({"a": 1.5, "x": family if dependent else family(1.5)})
    space = unpack(pack(None, ParameterSpace(prior), reseed=False))
    draws, exact = space.values(space.sample(n, np.random.default_rng(SEED))), family(1.5)
    assert space.parameters[0].integer == (name == "discrete")
    for point in exact.icdf([0.2, 0.7]):
        assert abs(np.mean(draws <= point) - exact.cdf(point)) < 4 * np.sqrt(0.25 / n)


def test_a_normal_is_not_copied_as_the_standard_one():
    normal = stats.Normal(mu=5, sigma=2)
    for other in (pickle.loads(pickle.dumps(normal)), copy.deepcopy(normal)):
        assert other.logpdf(5.0) == pytest.approx(stats.norm(5, 2).logpdf(5))

import numpy as np
import pytest
from scipy import stats

from abcel import ABCelError, InputError, JointPrior
from tests.problems import OBSERVED, assert_matches, assert_share, estimator, on_grid, quick


def ignoring(rng, n_replicates, **parameters):
    return rng.normal(size=n_replicates)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.Normal(mu=3, sigma=2),
        stats.Uniform(a=-1, b=4),
        stats.beta(0.5, 0.5),
        stats.loguniform(1, 100),
        stats.halfnorm(),
        stats.poisson(3),
        stats.bernoulli(0.2),
        stats.rv_discrete(values=([0.5, 2, 70], [0.2, 0.5, 0.3])),
    ],
    ids=["Normal", "Uniform", "beta", "loguniform", "halfnorm", "poisson", "bernoulli", "listed"],
)
def test_without_information_the_prior_comes_back(kind, distribution):
    fit = estimator(kind, None, target_ess=500).fit(ignoring, 0.0, {"x": distribution})
    quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    for point in quantile(np.array([0.15, 0.5, 0.65])):
        assert_share(fit, fit.posterior_["x"] <= point, distribution.cdf(point))


@pytest.mark.parametrize("scale", [1e-7, 1e9])
def test_scales(kind, scale):
    def simulator(a, b, rng, n_replicates):
        return rng.normal([a / scale, b], 0.1, (n_replicates, 2))

    prior = {"a": stats.uniform(0, 10 * scale), "b": stats.cauchy()}
    fit = estimator(kind, None, calibrate=True).fit(simulator, [3.0, 0.0], prior)
    assert_matches(fit, "a", stats.norm(3 * scale, 0.1 * scale), 0.0, 0.02)


def test_an_integer_parameter(method):
    def simulator(n, rng, n_replicates):
        assert isinstance(n, int)
        return rng.normal(n, 2, n_replicates)

    fit = estimator(method, None).fit(simulator, 17.0, {"n": stats.randint(1, 100)})
    assert fit.posterior_["n"].dtype == np.int64
    assert_matches(fit, "n", stats.norm(17, 2), 0.0, 0.08)


def test_an_integer_that_is_certain_converges(sampler):
    fit = quick(sampler, None).fit(lambda n, rng: rng.normal(n, 0.02), 7.0, {"n": stats.poisson(5)})
    assert (fit.posterior_["n"] == 7).all()


@pytest.mark.parametrize("method", ["adaptive", "emcee", "importance", "rejection"])
def test_a_constraint_is_never_broken(method):
    def simulator(a, b, rng, n_replicates):
        assert a > b
        return rng.normal(a - b, 0.5, n_replicates)

    prior = JointPrior({"a": stats.norm(), "b": stats.norm()}, lambda a, b: a > b)
    fit = estimator(method, None, **({"adjustment": None} if method == "rejection" else {}))
    fit.fit(simulator, 0.0, prior).predict()
    gap = fit.posterior_["a"] - fit.posterior_["b"]
    assert_share(fit, gap < stats.halfnorm(0, (4 + 0.5) ** -0.5).median(), 0.5, slack=0.06)


def test_a_truth_near_a_bound(route):
    def simulator(p, rng, n_replicates):
        assert 0 < p < 1
        return rng.binomial(2000, p, n_replicates)

    settings = {"n_simulations": 60_000, "tolerance": 0.004} if route == "rejection" else {}
    fit = estimator(route, None, **settings).fit(simulator, 20, {"p": stats.uniform()})
    assert_matches(fit, "p", stats.beta(21, 1981), 0.1, 0.08)


def test_a_conditional_prior(kind):
    def simulator(tau, mu, rng, n_replicates):
        return rng.normal(mu, 0.5, n_replicates)

    prior = JointPrior({"tau": stats.uniform(0.5, 3), "mu": lambda tau: stats.norm(0, tau)})
    fit = estimator(kind, None, calibrate=True, target_ess=200).fit(simulator, 3.0, prior)
    grid = np.linspace(0.5, 3.5, 1000)
    assert_matches(fit, "tau", on_grid(grid, stats.norm(0, np.hypot(grid, 0.5)).logpdf(3)))


def test_a_multivariate_prior_and_fixed_values():
    def simulator(a, b, noise, rng, n_replicates):
        return rng.normal(a, noise, n_replicates)

    pair = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]])
    fit = estimator(summaries=None).fit(
        simulator, 1.0, JointPrior({("a", "b"): pair, "noise": 0.01})
    )
    assert list(fit.posterior_) == ["a", "b"]
    assert_matches(fit, "b", stats.norm(0.8, 0.6))


def test_vectors_get_a_dimension(kind):
    def simulator(shares, effects, rng, n_replicates):
        assert shares.sum() == pytest.approx(1)
        return rng.normal(effects, 0.1, (n_replicates, 2))

    prior = {"shares": stats.dirichlet([2, 3, 5]), "effects": stats.norm([0, 0], 5)}
    fit = estimator(kind, None, calibrate=True, target_ess=200).fit(simulator, [1, -2], prior)
    assert fit.posterior_["shares"].dims == ("chain", "draw", "shares_dim_0")
    assert_matches(fit, "shares[2]", stats.beta(5, 5))
    assert_matches(fit, "effects[1]", stats.norm(-2, 0.1), 0.01, 0.02)


@pytest.mark.parametrize("name", ["lambda", "σ (mg)"])
def test_unusual_names_work(name, tmp_path):
    def simulator(rng, **parameters):
        return rng.normal(parameters[name], 1, 100)

    fit = quick().fit(simulator, OBSERVED, {name: stats.norm()})
    fit.save(tmp_path / "fit.nc")
    assert list(fit.posterior_) == [name]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        *[({name: stats.norm()}, "cannot name") for name in ("draw", "rng", "a/b", 3)],
        ({"x": stats.norm}, "family"),
        ({"x": stats.uniform(1, -1)}, "invalid parameters"),
        ({"x": (0, 1)}, "must be a SciPy distribution"),
        ({"x": 1.0}, "no free parameter"),
        ({"x": stats.norm(), "y": np.nan}, "must be a number"),
        (stats.norm(), "must be a mapping"),
        (JointPrior({"x": lambda y: stats.norm(y), "y": stats.norm()}), "earlier"),
        (JointPrior({"x": stats.norm()}, lambda z: z > 0), "takes 'z'"),
    ],
)
def test_a_bad_prior_is_refused_before_any_simulation(prior, message):
    with pytest.raises(ABCelError, match=message):
        quick().fit(lambda rng, **parameters: pytest.fail("simulated"), OBSERVED, prior)


def test_an_impossible_constraint_ends(monkeypatch):
    monkeypatch.setattr("abcel.prior.space._MAX_PRIOR_TRIES", 20_000)
    with pytest.raises(InputError, match="Loosen"):
        quick().fit(ignoring, 0.0, JointPrior({"x": stats.uniform()}, lambda x: x > 2))

"""Each simulator against a naive implementation or exact moments, and over its whole prior."""

import inspect
import itertools
import pickle

import cloudpickle
import networkx as nx
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.transform import Rotation

import abcel_models
from abcel.exceptions import InputError
from abcel_models._inclusions import _section

OTHERS = ("Model", "drift_diffusion")  # whose simulator makes a trial, and has its own tests
BUILDERS = {
    name: getattr(abcel_models, name) for name in abcel_models.__all__ if name not in OTHERS
}
BUILDERS["covariates"] = lambda: abcel_models.erdos_renyi(
    covariates=np.random.default_rng(0).normal(size=(20, 2))
)
LEVEL = 1e-5  # of each test of a distribution


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=BUILDERS)
def model(request):
    return BUILDERS[request.param]()


def typical(model):
    real = {"sir": (1.7, 0.5, 10.0), "inclusions": (66.0, 1.7, -0.04)}
    return model.truth or dict(zip(model.prior, real[model.name], strict=True))


def assert_same_distribution(first, second):
    """Compare the means within 4.5 standard errors, and the whole shapes."""
    error = np.hypot(stats.sem(first), stats.sem(second))
    assert abs(np.mean(first) - np.mean(second)) <= 4.5 * error
    assert stats.ks_2samp(first, second, method="asymp").pvalue > LEVEL


def assert_follows(counts, probabilities):
    """A chi-squared test against the probabilities of 0, 1, 2, ..., with the rare ones pooled."""
    seen = np.bincount(counts.astype(int), minlength=len(probabilities))
    expected = len(counts) * probabilities
    assert len(seen) == len(expected) and not seen[expected == 0].any()
    common = expected > 20
    common[np.flatnonzero(common)[-1]] = False
    pooled = [np.append(x[common], x[~common].sum()) for x in (seen, expected)]
    assert stats.chisquare(*pooled).pvalue > LEVEL


def test_signature_names_the_parameters(model):
    assert list(inspect.signature(model.simulator).parameters) == [
        *model.prior,
        "rng",
        "n_replicates",
    ]


def test_a_pickled_model_repeats_the_draws_of_its_generator(model):
    copy = pickle.loads(cloudpickle.dumps(model))
    first, same, other = (
        each.simulator(**typical(model), rng=np.random.default_rng(seed), n_replicates=3)
        for each, seed in ((model, 1), (copy, 1), (model, 2))
    )
    assert len(first) == 3
    assert all(map(np.array_equal, first, same))
    assert not any(map(np.array_equal, first, other))
    assert not np.array_equal(first[0], first[1])


def test_whole_prior_gives_finite_data(model, rng):
    corners = itertools.product(*(prior.ppf([0, 1e-12, 0.5, 1]) for prior in model.prior.values()))
    draws = np.transpose([prior.rvs(100, random_state=rng) for prior in model.prior.values()])
    for values in [*corners, *draws]:
        if np.isfinite(values).all():
            parameters = dict(zip(model.prior, values, strict=True))
            batch = model.simulator(**parameters, rng=rng, n_replicates=2)
            assert all(np.isfinite(data).all() for data in batch), parameters


def test_summaries_vary_independently_at_the_truth(model, rng):
    m = 100 if model.m == "auto" else model.m
    m += 2 * model.n if model.summaries is None else 0  # each value is then a summary
    batch = model.simulator(**typical(model), rng=rng, n_replicates=m)
    summaries = batch if model.summaries is None else model.summaries.fit_transform(batch)
    assert np.linalg.matrix_rank(stats.zscore(summaries)) == summaries.shape[1]


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("normal_variance", {"variance": -1}),
        ("g_and_k", {"k": -0.6}),
        ("arch", {"alpha1": -0.1}),
        ("boom_and_bust", {"alpha": 1.1}),
        ("boom_and_bust", {"kappa": -1}),
        ("inclusions", {"rate": 1e9, "sigma": 1, "xi": 0}),
        ("erdos_renyi", {"p": 1.5}),
        ("ricker", {"sigma": -0.1}),
        ("volatility", {"phi": 1}),
    ],
)
def test_impossible_parameters_are_refused(name, parameters):
    with pytest.raises(InputError, match=f"{next(iter(parameters))} must lie in"):
        BUILDERS[name]().simulate(0, **parameters)


def test_normal_models(rng):
    shifted = abcel_models.normal_mean().simulator(1.5, rng, 500)
    scaled = abcel_models.normal_variance().simulator(9.0, rng, 500)
    assert stats.kstest(shifted.ravel(), stats.norm(1.5, 1).cdf).pvalue > LEVEL
    assert stats.kstest(scaled.ravel(), stats.norm(0, 3).cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("B", "g", "k"), [(1, 2, 0.5), (10, 10, 10), (1e-7, -3, -0.4), (1, 0, 0), (2, 1, 40)]
)
def test_g_and_k_is_the_quantile_function_of_normal_draws(B, g, k):
    values = abcel_models.g_and_k().simulator(3 * B, B, g, k, np.random.default_rng(0), 40)
    z = np.random.default_rng(0).standard_normal((40, 1000))
    exact = B * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k * z
    np.testing.assert_allclose(values - 3 * B, exact, rtol=1e-5)
    assert len(np.unique(values)) == values.size


def test_arch_follows_its_recursion():
    series = abcel_models.arch(50).simulator(3.0, 0.75, np.random.default_rng(0), 4)
    path = [np.zeros(4)]
    for noise in np.random.default_rng(0).standard_normal((4, 70)).T:
        path.append(np.sqrt(3 + 0.75 * path[-1] ** 2) * noise)
    np.testing.assert_allclose(series, np.transpose(path[-50:]), rtol=1e-12)


def test_arch_starts_stationary(rng):
    series = abcel_models.arch(100).simulator(3.0, 0.99, rng, 10_000)
    assert_same_distribution(np.log(abs(series[:5000, 0])), np.log(abs(series[5000:, -1])))


BOOMS = [(0.4, 50, 0.09, 0.05), (0.9, 30.7, 0.9, 0.95), (0.5, 400, 0.5, 3.5), (0.2, 5, 0.01, 1)]


@pytest.mark.parametrize(("r", "kappa", "alpha", "beta"), BOOMS)
def test_boom_and_bust_has_the_exact_transitions(r, kappa, alpha, beta, rng):
    series = abcel_models.boom_and_bust(1000).simulator(r, kappa, alpha, beta, rng, 1000)
    before, after = series[:, :-1].ravel(), series[:, 1:].ravel()
    counts = np.arange(1000)
    for x in (int(kappa) // 2 + 1, int(kappa), int(kappa) + 1):
        step = stats.poisson(x * (1 + r)) if x <= kappa else stats.binom(x, alpha)
        exact = np.convolve(step.pmf(counts), stats.poisson.pmf(counts, beta))
        following = after[before == x]
        if x >= int(kappa) or len(following) > 500:
            assert_follows(following, exact)


@pytest.mark.parametrize(("r", "kappa", "alpha", "beta"), [*BOOMS, (0, 60.9, 1, 0.1)])
def test_boom_and_bust_matches_a_naive_simulator(r, kappa, alpha, beta, rng):
    path = [np.full(3000, int(kappa))]
    for _ in range(50 + 20):
        x = path[-1]
        step = np.where(x <= kappa, rng.poisson(x * (1 + r)), rng.binomial(x, alpha))
        path.append(step + rng.poisson(beta, len(x)))
    naive = np.transpose(path[-20:])
    series = abcel_models.boom_and_bust(20).simulator(r, kappa, alpha, beta, rng, 3000)
    for statistic in (lambda x: x[:, 0], lambda x: x.mean(axis=1), lambda x: x.std(axis=1)):
        assert_same_distribution(statistic(series), statistic(naive))


def test_sections_match_a_traced_outline(rng):
    angles = np.linspace(0, 2 * np.pi, 20_001)
    hits = 0
    for rotation in Rotation.random(200, rng).as_matrix():
        axes = np.array([1, *rng.uniform(0.05, 1, 2)])
        normal, depth = rotation[2], rng.uniform(0, 0.8)
        # Solve for the surface along rays in the plane, from the plane's innermost point.
        plane, foot = rotation[:2] / axes, depth * normal / axes
        inner = foot + np.linalg.lstsq(plane.T, -foot)[0] @ plane
        traced = 0.0
        if inner @ inner < 1:
            rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
            a, b = (rays**2).sum(axis=1), rays @ inner
            traced = np.max((np.sqrt(b * b - a * (inner @ inner - 1)) - b) / a)
            hits += 1
        found = _section(depth, *axes[1:], normal[0], np.arctan2(normal[2], normal[1]))
        assert found == pytest.approx(traced, rel=1e-5)
    assert 50 < hits < 190


def naive_sections(rate, sigma, xi, rng):
    """Every centre of the block, with no thinning, and eigenvalues from LAPACK."""
    count = rng.poisson(100 * rate)
    largest = 5 + stats.genpareto.rvs(xi, scale=sigma, size=count, random_state=rng)
    D = (largest[:, None] * np.column_stack([np.ones(count), rng.random((count, 2))]) / 2) ** 2
    normal = rng.standard_normal((count, 3))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    h2, z = (D * normal**2).sum(axis=1), rng.uniform(-50, 50, count)
    D, normal, h2, z = (x[z**2 < h2] for x in (D, normal, h2, z))
    Dn = D * normal
    matrices = D[:, None] * np.eye(3) - Dn[:, :, None] * Dn[:, None] / h2[:, None, None]
    diameters = 2 * np.sqrt((1 - z**2 / h2) * np.linalg.eigvalsh(matrices)[:, -1])
    return diameters[diameters > 5]


@pytest.mark.parametrize(
    ("rate", "sigma", "xi"),
    [(8000, 2.07, -0.146), (4000, 3, 0), (500, 10, 5), (2000, 4, 0.7), (8000, 10, -5)],
)
def test_inclusions_match_a_naive_simulator(rate, sigma, xi, rng):
    naive = naive_sections(rate, sigma, xi, rng)
    batch = abcel_models.inclusions().simulator(rate / 500, sigma, xi, rng, 2000)
    counts = np.array([len(data) for data in batch])
    assert abs(counts.sum() / 4 - len(naive)) < 4.5 * np.sqrt(1.25 * len(naive))
    dispersion = counts.var() / counts.mean()  # 1 for a Poisson count
    assert abs(dispersion - 1) < 4.5 * np.sqrt((2 + 1 / counts.mean()) / len(counts))
    assert_same_distribution(np.log(np.concatenate(batch)), np.log(naive))


def test_inclusions_mean_count(rng):
    # An independent implementation gives 172, rounded to a whole number.
    batch = abcel_models.inclusions().simulator(90, 2.07, -0.146, rng, 2000)
    counts = [len(data) for data in batch]
    assert abs(np.mean(counts) - 172) < 0.5 + 4.5 * stats.sem(counts)


@pytest.mark.parametrize("sigma", [0, 5e-324, 1e-12])
def test_no_inclusions_give_empty_data_and_failed_summaries(sigma, rng):
    model = abcel_models.inclusions()
    batch = model.simulator(1, sigma, -5, rng, 3)
    assert [data.shape for data in batch] == [(0,)] * 3
    assert np.isnan(model.summaries.transform(batch)).any(axis=1).all()


@pytest.mark.parametrize("p", [0.001, 0.25, 0.3, 0.999])
def test_edges_are_binomial(p, rng):
    graphs = abcel_models.erdos_renyi(30).simulator(p, rng, 4000)
    assert np.array_equal(graphs, graphs.transpose(0, 2, 1))
    assert not graphs[:, range(30), range(30)].any()
    assert_follows(graphs.sum(axis=(1, 2)) // 2, stats.binom.pmf(np.arange(436), 435, p))


def test_certain_edges():
    model = abcel_models.erdos_renyi()
    assert [model.simulate(0, p=p).sum() for p in (0, 1)] == [0, 100 * 99]


@pytest.mark.parametrize("generator", [np.random.PCG64, np.random.MT19937])
def test_triangles_match_networkx(generator):
    model = abcel_models.erdos_renyi(12)
    graphs = model.simulator(0.4, np.random.Generator(generator(0)), 5000)
    naive = [sum(nx.triangles(nx.gnp_random_graph(12, 0.4, i)).values()) / 3 for i in range(1000)]
    assert_same_distribution(model.summaries.fit_transform(graphs)[:, 1], naive)


def test_covariates_set_each_pair_s_probability(rng):
    covariates = rng.normal(5, 3, (12, 2))
    model = abcel_models.erdos_renyi(covariates=covariates)
    graphs = model.simulator(p=0.3, effect_1=0.5, effect_2=-0.3, rng=rng, n_replicates=20_000)
    x = stats.zscore(covariates)
    pairs = np.triu_indices(12, 1)
    exact = special.expit(special.logit(0.3) + (x[pairs[0]] + x[pairs[1]]) @ [0.5, -0.3])
    z = (graphs.mean(axis=0)[pairs] - exact) / np.sqrt(exact * (1 - exact) / len(graphs))
    assert stats.chi2.sf(z @ z, len(z)) > LEVEL
    summaries = model.summaries.fit_transform(graphs[:3])
    np.testing.assert_allclose(summaries[:, 2:], graphs[:3].sum(axis=1) @ x)

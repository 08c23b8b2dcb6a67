import numpy as np
import pytest
from scipy import optimize, spatial

from abcel.exceptions import ABCelError, InputError, InputTypeError
from abcel.likelihoods import empirical, empirical_likelihood


def largest_least_weight(replicates, observed):
    """Maximise the least weight by a linear programme: it is positive only inside the hull."""
    m = len(replicates)
    balance = np.vstack([(replicates - observed).T, np.ones(m)])
    constraints = np.column_stack([balance, balance.sum(axis=1)])
    result = optimize.linprog(-np.eye(m + 1)[-1], A_eq=constraints, b_eq=np.eye(len(balance))[-1])
    assert result.status in (0, 2)
    return -result.fun if result.status == 0 else 0.0


def draw_cloud(rng, r):
    m = r + rng.integers(2, 50)
    kind = rng.integers(3)
    if kind == 2:
        return rng.standard_t(2, (m, r))
    return rng.exponential(size=(m, r)) if kind else rng.normal(size=(m, r))


def draw_affine_map(rng, r, offset):
    rotation = np.linalg.qr(rng.normal(size=(r, r)))[0] * rng.uniform(0.3, 3, (r, 1))
    shift, scales = offset * rng.normal(size=r), 10 ** rng.uniform(-7, 9, r)
    return lambda values: (values @ rotation + shift) * scales


def assert_optimal(result, replicates, observed):
    """The weights balance the replicates and have the dual's form, so they are the optimum."""
    assert result.feasible
    centred = replicates - observed
    assert result.weights.sum() == pytest.approx(1, abs=1e-9)
    assert result.weights @ centred == pytest.approx(0, abs=1e-9)
    tilt = 1 / (len(centred) * result.weights) - 1
    fitted = centred @ np.linalg.lstsq(centred, tilt)[0]
    assert fitted == pytest.approx(tilt, abs=1e-9 * (1 + tilt.max()))
    assert result.mean_log_weight == pytest.approx(np.log(result.weights).mean(), abs=1e-10)


@pytest.mark.parametrize("r", [1, 2, 4, 8, 20])
def test_feasibility_agrees_with_a_linear_programme(r):
    rng = np.random.default_rng(r)
    verdicts = []
    for _ in range(60):
        replicates = draw_cloud(rng, r)
        observed = replicates.mean(axis=0) + rng.normal(size=r) * rng.uniform(0, 4 / r)
        result = empirical_likelihood(replicates, observed)
        assert result.feasible == (largest_least_weight(replicates, observed) > 0)
        if result.feasible:
            assert_optimal(result, replicates, observed)
        else:
            assert result.mean_log_weight == -np.inf
            assert not result.weights.any()
        verdicts.append(result.feasible)
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("r", [1, 2, 3, 5])
def test_lattices_agree_with_a_linear_programme(r):
    rng = np.random.default_rng(r)
    for _ in range(60):
        replicates = rng.integers(0, 4, (r + rng.integers(3, 25), r)).astype(float)
        observed = replicates[rng.integers(len(replicates), size=2)].mean(axis=0)
        full_rank = np.linalg.matrix_rank(replicates - observed) == r
        inside = full_rank and largest_least_weight(replicates, observed) > 1e-9
        assert empirical_likelihood(replicates, observed).feasible == inside
        for offset in (0, 1e6):
            move = draw_affine_map(rng, r, offset)
            assert empirical_likelihood(move(replicates), move(observed)).feasible == inside


@pytest.mark.parametrize("r", [2, 3, 5])
@pytest.mark.parametrize("depth", [1e-2, 1e-5, 1e-8, 0, -1e-8, -1e-5, -1e-2])
def test_near_faces_edges_and_vertices(r, depth):
    rng = np.random.default_rng(r)
    for _ in range(25):
        replicates = draw_cloud(rng, r)
        corners = rng.choice(spatial.ConvexHull(replicates).simplices)[: rng.integers(1, r + 1)]
        boundary = rng.dirichlet(np.ones(len(corners))) @ replicates[corners]
        observed = boundary + depth * (replicates.mean(axis=0) - boundary)
        result = empirical_likelihood(replicates, observed)
        move = draw_affine_map(rng, r, 1)
        moved = empirical_likelihood(move(replicates), move(observed))
        assert result.feasible == moved.feasible == (depth > 0)
        if depth > 0:
            assert_optimal(result, replicates, observed)
            assert moved.mean_log_weight == pytest.approx(result.mean_log_weight, abs=1e-12 / depth)


@pytest.mark.parametrize("offset", [0, 1e4, 1e9])
def test_affine_invariance(offset):
    rng = np.random.default_rng(0)
    for r in rng.integers(1, 12, 50):
        replicates = draw_cloud(rng, r)
        observed = rng.dirichlet(np.ones(len(replicates))) @ replicates
        move = draw_affine_map(rng, r, offset)
        moved = empirical_likelihood(move(replicates), move(observed))
        expected = empirical_likelihood(replicates, observed).weights
        assert moved.weights == pytest.approx(expected, rel=1e-9 + 1e-12 * offset)


@pytest.mark.parametrize("scale", [1e-290, 1e308])
def test_extreme_scales(scale):
    result = empirical_likelihood([-1.5 * scale, 1.5 * scale], 0.75 * scale)
    assert result.weights == pytest.approx([0.25, 0.75])


def test_a_thin_cloud_keeps_its_digits():
    replicates = np.random.default_rng(0).normal(size=(40, 2))
    observed, squeeze = np.array([0.5, -0.5]), np.array([[1, 1], [0, 1e-9]])
    result = empirical_likelihood(replicates @ squeeze, observed @ squeeze)
    assert result.weights == pytest.approx(empirical_likelihood(replicates, observed).weights, 1e-5)


def test_rank_deficient_clouds_have_no_inside():
    rng = np.random.default_rng(0)
    for r in rng.integers(2, 9, 200):
        flat = draw_cloud(rng, r) * (np.arange(r) > 0)
        replicates = draw_affine_map(rng, r, 10 ** rng.uniform(0, 8))(flat)
        assert not empirical_likelihood(replicates, replicates.mean(axis=0)).feasible
    square = rng.normal(size=(3, 3))
    assert not empirical_likelihood(square, square.mean(axis=0)).feasible


def test_failure_to_converge_is_not_infeasibility(monkeypatch):
    monkeypatch.setattr(empirical, "MAX_ITERATIONS", 1)
    with pytest.raises(ABCelError, match="did not converge"):
        empirical_likelihood([0.0, 1.0, 2.0, 5.0], 0.1)


@pytest.mark.parametrize(
    ("replicates", "observed", "error", "message"),
    [
        ([0, np.nan], 0.5, InputError, "replicates must be finite"),
        ([0, 1], np.inf, InputError, "observed must be finite"),
        (np.ma.array([0, 1, 2], mask=[0, 1, 0]), 0.5, InputError, "masked"),
        ([[0, 1], [1]], 0.5, InputError, "different lengths"),
        (np.eye(3), [0, 1], InputError, r"\(m, 2\).*\(3, 3\)"),
        (np.ones((2, 2, 2)), 0, InputError, "shape"),
        ([1.0], 1, InputError, "m >= 2"),
        ([0, 1], [[0.5]], InputError, r"shape \(r,\)"),
        (["0", "1"], 0.5, InputTypeError, "real numbers"),
        (np.array([0, "1"], dtype=object), 0.5, InputTypeError, "real numbers"),
        ([0, 1j], 0.5, InputTypeError, "real numbers"),
    ],
)
def test_bad_input(replicates, observed, error, message):
    with pytest.raises(error, match=message):
        empirical_likelihood(replicates, observed)

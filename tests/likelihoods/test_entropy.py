import numpy as np
import pytest
from scipy import spatial, special

from abcel.exceptions import InputError, InputTypeError
from abcel.likelihoods import knn_entropy


def naive_entropy(replicates, k):
    m, r = replicates.shape
    orders = np.array(sorted({j * k // r for j in range(1, r + 1)} - {0}))
    rows = [special.gamma(orders + 2 * i / r) / special.gamma(orders) for i in range(r // 4 + 1)]
    weights = np.linalg.pinv(rows)[:, 0]
    distances = spatial.KDTree(replicates).query(replicates, k + 1)[0][:, orders]
    volumes = np.pi ** (r / 2) / special.gamma(1 + r / 2) * distances**r
    return weights @ (np.log((m - 1) * volumes).mean(axis=0) - special.digamma(orders))


@pytest.mark.parametrize(
    ("m", "r", "k"), [(2, 1, 1), (9, 3, 8), (41, 5, 3), (320, 9, 12), (321, 4, 8), (2000, 2, 30)]
)
def test_matches_a_tree_search(m, r, k):
    replicates = np.random.default_rng(m).standard_t(3, (m, r))
    assert knn_entropy(replicates, k) == pytest.approx(naive_entropy(replicates, k), abs=1e-8)


@pytest.mark.parametrize("scale", [1e-290, 1e-7, 1e9, 1e300])
def test_a_common_scale_adds_its_log(scale):
    replicates = np.random.default_rng(0).normal(size=(40, 4))
    expected = knn_entropy(replicates, 6) + 4 * np.log(scale)
    assert knn_entropy(replicates * scale, 6) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("r", "k", "error", "message"),
    [
        (1, 0, InputError, "at least 1"),
        (1, 20, InputError, "got k = 20"),
        (1, 2.0, InputTypeError, "integer"),
        (8, 2, InputError, "Use k > 2"),
    ],
)
def test_bad_order(r, k, error, message):
    with pytest.raises(error, match=message):
        knn_entropy(np.random.default_rng(0).normal(size=(20, r)), k)


def test_zero_distances_are_refused_only_where_they_count():
    with pytest.raises(InputError, match="2 of the 4 replicates coincide"):
        knn_entropy([0, 0, 1, 3], 1)
    assert np.isfinite(knn_entropy([0, 0, 1, 3], 2))

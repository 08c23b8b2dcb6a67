import numpy as np
import pytest

from abcel.exceptions import InputError, InputTypeError
from abcel.likelihoods import choose_replicates


def test_automatic_settings():
    chosen = [choose_replicates("auto", "auto", r, "knn") for r in range(1, 60)]
    sizes = [m for m, _ in chosen]
    assert sizes[:8] == [25, 40, 40, 40, 60, 80, 100, 100]
    assert sizes == sorted(sizes)
    assert choose_replicates(np.int64(6), "auto", 4, "knn") == (6, 5)


def test_the_gaussian_entropy_needs_no_weights():
    assert choose_replicates(100, 1, 8, "gaussian") == (100, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((5, "auto", 4, "knn"), InputError, "m = 5 is too small for r = 4.*gives 40"),
        ((40, 40, 4, "knn"), InputError, "got k = 40"),
        ((40, 0, 4, "gaussian"), InputError, "k must be.*got 0"),
        ((100, 2, 8, "knn"), InputError, "k >= 3"),
        ((40.0, 5, 4, "knn"), InputTypeError, "m must be an integer"),
        (("many", 5, 4, "knn"), InputTypeError, "auto"),
        ((40, True, 4, "knn"), InputTypeError, "k must be an integer"),
        ((40, 5, 4, "kde"), InputError, "got 'kde'"),
        ((40, 5, 0, "knn"), InputError, "at least one summary"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        choose_replicates(*arguments)

"""Each statistic against a reference that sees one data set at a time, in every container."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.base import clone

from abcel.exceptions import InputError, InputTypeError, SummaryError
from abcel.summaries import (
    Autocovariances,
    Concordance,
    Differences,
    Exceedances,
    Extremes,
    Length,
    Moments,
    Periodogram,
    Quantiles,
    SummaryPipeline,
)

LEVELS = (0, 0.1, 0.5, 0.77, 1)


def concordance(x, lag):
    y = x**2 - np.mean(x**2)
    return sum(1 if y[j] * y[j - lag] >= 0 else -1 for j in range(lag, len(x))) / len(x)


def autocovariances(x):
    centred = x - x.mean()
    return np.correlate(centred, centred, "full")[len(x) - 1 :] / len(x)


def band_powers(x):
    frequency, power = signal.periodogram(x, return_onesided=False)
    frequency, power = abs(frequency[1 : len(x) // 2 + 1]), power[1 : len(x) // 2 + 1]
    return [power[frequency <= 0.25].mean(), power[frequency > 0.25].mean()]


CASES = [
    (Moments((1, 2, 3, 6)), lambda x: [x.mean(), *stats.moment(x, [2, 3, 6])]),
    (Moments((3, 1, 2), central=False), lambda x: [np.mean(x**k) for k in (3, 1, 2)]),
    (Quantiles(LEVELS), lambda x: np.quantile(x, LEVELS)),
    (Extremes(), lambda x: [x.min(), x.max()]),
    (Extremes("max"), lambda x: [x.max()]),
    (
        Exceedances(above=(0, 2), below=1, between=(0, 3)),
        lambda x: np.mean([x > 0, x > 2, x < 1, (x > 0) & (x < 3)], 1),
    ),
    (Autocovariances((0, 1, 4)), lambda x: autocovariances(x)[[0, 1, 4]]),
    (Concordance((1, 3)), lambda x: [concordance(x, 1), concordance(x, 3)]),
    (Periodogram(bands=2), band_powers),
    (
        SummaryPipeline([("steps", [Differences(2), Quantiles(0.3)])]),
        lambda x: [np.quantile(x[2:] - x[:-2], 0.3)],
    ),
]
TRANSFORMERS = [transformer for transformer, _ in CASES]


def counts(*shape):
    return np.random.default_rng(shape).poisson(2, shape).astype(float)


@pytest.mark.parametrize(("transformer", "reference"), CASES)
@pytest.mark.parametrize("lengths", [(12, 12, 12), (7, 30, 12, 7)])
@pytest.mark.parametrize("variables", [(), (1,), (3,), (2, 2)])
@pytest.mark.parametrize("noise", [0, 1])
def test_against_reference(transformer, reference, lengths, variables, noise):
    rng = np.random.default_rng(0)
    shapes = [(n, *variables) for n in lengths]
    X = [rng.poisson(2, shape) + noise * rng.normal(size=shape) for shape in shapes]
    expected = [np.array([reference(c) for c in x.reshape(len(x), -1).T]).T.ravel() for x in X]
    fitted = clone(transformer).fit(X)
    assert_allclose(fitted.transform(X), expected, atol=1e-12)
    assert len(set(fitted.get_feature_names_out())) == len(expected[0])


@pytest.mark.parametrize("transformer", [*TRANSFORMERS, Length()])
def test_containers_and_dtypes_change_nothing(transformer):
    X = counts(25, 25) * 20
    forms = [
        X.tolist(),
        X.astype(np.uint8),
        X.astype(np.float32),
        np.asfortranarray(X),
        X[..., None],
        np.ma.masked_array(X),
        pd.DataFrame(X).astype("Int64"),
        xr.DataArray(X),
        xr.DataArray(X[:, :, None]),
        [pd.Series(x, dtype="Float64") for x in X],
        [pd.DataFrame({"a": x}) for x in X],
        [{"a": x} for x in X],
        pd.Series(list(X)),
    ]
    expected = clone(transformer).fit_transform(X)
    for form in forms:
        assert_array_equal(clone(transformer).fit_transform(form), expected)
    flags = X > 30
    assert_array_equal(*(clone(transformer).fit_transform(f) for f in (flags, flags * 1.0)))


@pytest.mark.parametrize("transformer", TRANSFORMERS)
@pytest.mark.parametrize("variables", [(), (2,)])
def test_empty_data_sets_give_nan_and_leave_the_rest(transformer, variables):
    x = counts(9, *variables)
    fitted = clone(transformer).fit([[], x])
    found = fitted.transform([[], x, [], x[:8], []])
    assert np.isnan(found[::2]).all()
    assert_allclose(found[1::2], fitted.transform([x, x[:8]]))
    assert np.isnan(fitted.transform([[], []])).all()


@pytest.mark.parametrize("transformer", TRANSFORMERS)
@pytest.mark.parametrize("other_length", [9, 11])
def test_nan_from_an_earlier_step_is_never_hidden(transformer, other_length):
    X = [counts(9) + 1, counts(other_length) + 1]
    X[0][4] = -1
    found = SummaryPipeline([("b", [np.sqrt, transformer])]).fit_transform(X)
    assert np.isnan(found[0]).all()
    assert np.isfinite(found[1]).all()


@pytest.mark.parametrize("transformer", [Autocovariances((2, 3)), Concordance((2, 3))])
@pytest.mark.parametrize("X", [[[1, 2, 4]], [[1, 2, 4], [1]]])
def test_a_series_no_longer_than_the_lag(transformer, X):
    assert np.isnan(transformer.fit_transform(X)[0]).tolist() == [False, True]


def test_length():
    assert Length().fit_transform([[], np.ones((3, 2)), pd.Series([1])]).tolist() == [[0], [3], [1]]
    assert Length().fit_transform(np.empty((2, 0))).tolist() == [[0], [0]]
    shorter = SummaryPipeline([("n", [Differences(2), Length()])])
    assert shorter.fit_transform([[1], [1, 2, 3]]).tolist() == [[0], [1]]


def test_differences_keep_the_layout():
    X = counts(3, 8, 2)
    assert_array_equal(Differences().fit_transform(X), np.diff(X, axis=1))
    ragged = Differences().fit([X[0], X[1, :3]])
    assert_array_equal(ragged.transform([X[0], X[1, :3]])[1], np.diff(X[1, :3], axis=0))
    with pytest.raises(SummaryError, match="varies in length"):
        ragged.get_feature_names_out()


def test_large_offsets_and_tiny_scales_keep_their_digits():
    X = np.random.default_rng(0).normal(size=(2, 50))
    assert_allclose(Moments(2).fit_transform(X + 1e9), X.var(1, keepdims=True), rtol=1e-6)
    assert_array_equal(Concordance().fit_transform(X * 1e-100), Concordance().fit_transform(X))


@pytest.mark.parametrize(
    ("closed", "expected"),
    [(False, [1, 2, 1]), (True, [2, 3, 3]), ("left", [2, 2, 2]), ("right", [1, 3, 2])],
)
def test_closed_ends(closed, expected):
    shares = Exceedances(above=3, below=3, between=[(1, 3)], closed=closed)
    assert (4 * shares.fit_transform([[1, 2, 3, 4]])).tolist() == [expected]


@pytest.mark.parametrize("lengths", [(20, 20), (20, 13)])
def test_joint_statistics(lengths):
    rng = np.random.default_rng(0)
    X = [pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]) for n in lengths]
    summaries = SummaryPipeline(
        [
            ("m", Moments((1, 2, 3), joint=True)),
            ("q", Quantiles(0.4, joint=True)),
            ("e", Exceedances(above=[(0, -1)], between=[((-1, 0), (1, 2))], joint=True)),
        ]
    ).set_output(transform="pandas")
    table = summaries.fit_transform(X)
    for (_, row), x in zip(table.iterrows(), X, strict=True):
        a, b = x.a - x.a.mean(), x.b - x.b.mean()
        expected = {
            "m__mean_b": x.b.mean(),
            "m__covariance_a_b": np.cov(x.a, x.b, ddof=0)[0, 1],
            "m__moment3_a_b_b": np.mean(a * b * b),
            "q__q0.4_joint": np.mean((x <= x.quantile(0.4)).all(axis=1)),
            "e__above_-1_b": np.mean(x.b > -1),
            "e__above_0_above_-1_joint": np.mean((x.a > 0) & (x.b > -1)),
            "e__between_-1_1_between_0_2_joint": np.mean(x.a.between(-1, 1) & x.b.between(0, 2)),
        }
        assert_allclose(row[list(expected)], list(expected.values()))
    assert table.shape == (2, 9 + 3 + 6)


@pytest.mark.parametrize(
    ("transformer", "word"),
    [
        (Moments(0), "orders"),
        (Moments(()), "orders"),
        (Moments(1.5), "orders"),
        (Moments(central="no"), "central"),
        (Quantiles((25, 75)), "probabilities"),
        (Quantiles("0.5"), "probabilities"),
        (Extremes("top"), "which"),
        (Exceedances(), "at least one"),
        (Exceedances(above=np.nan), "above"),
        (Exceedances(below=[(1, 2)]), "below"),
        (Exceedances(between=(3, 1)), "between"),
        (Exceedances(between=(1, 2, 3, 4)), "between"),
        (Exceedances(above=1, closed="both"), "closed"),
        (Autocovariances(-1), "lags"),
        (Concordance(0), "lags"),
        (Differences(0), "lag"),
        (Periodogram(taper=0.6), "taper"),
        (Periodogram(spans=0), "spans"),
        (Periodogram(bands=0), "bands"),
        (Periodogram(bands=(0, 0.7)), "bands"),
    ],
)
def test_bad_settings_are_named(transformer, word):
    with pytest.raises(InputError, match=word):
        transformer.fit(counts(2, 8))


@pytest.mark.parametrize(
    ("X", "error", "word"),
    [
        ([1.0, 2.0], InputError, "A row of X"),
        ([], InputError, "0 data sets"),
        ([["1", "2"]], InputError, "text"),
        ([pd.Series(["1", "2"])], InputError, "text"),
        ([[1.0, None]], InputError, "None"),
        ([[1.0, 2.0], [np.nan]], InputError, "missing"),
        ([pd.Series([1, None], dtype="Int64")], InputError, "missing"),
        (np.ma.masked_equal([[1, 2]], 2), InputError, "masked"),
        ([np.ma.masked_equal([1, 2], 2)], InputError, "masked"),
        ([np.array(["2020-01-01"], "M8[D]")], InputTypeError, "dtype"),
        ([np.ones((4, 2)), np.ones((2, 4))], SummaryError, r"\(4, 2\) and \(2, 4\)"),
    ],
)
def test_bad_data_are_named(X, error, word):
    with pytest.raises(error, match=word):
        Moments().fit(X)


def test_too_many_joint_moments_are_refused():
    with pytest.raises(InputError, match="joint moments"):
        Moments(4, joint=True).fit(np.ones((1, 2, 1000)))

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from abcel.summaries import Exceedances, Periodogram, SummaryPipeline

R_CASES = json.loads(Path(__file__).with_name("spec_pgram.json").read_text())
X = np.random.default_rng(0).normal(3, 1, (4, 40))


@pytest.mark.parametrize("case", R_CASES)
def test_agrees_with_r(case):
    found = Periodogram(**case["options"]).fit_transform([case["x"]])
    assert_allclose(found[0], case["power"], rtol=1e-10)


@pytest.mark.parametrize("n", [39, 40])
@pytest.mark.parametrize("detrend", [False, True])
def test_agrees_with_scipy(n, detrend):
    _, power = signal.periodogram(X[:, :n], detrend=detrend and "linear", return_onesided=False)
    found = Periodogram(detrend=detrend, log=True).fit_transform(X[:, :n])
    assert_allclose(found, np.log(power[:, 1 : n // 2 + 1]), atol=1e-9)


@pytest.mark.parametrize(
    ("bands", "slices"),
    [
        (5, [(0, 4), (4, 8), (8, 12), (12, 16), (16, 20)]),
        ((0, 0.1, 0.5), [(0, 4), (4, 20)]),
        ([(0.05, 0.3), (0.2, 0.35)], [(2, 12), (8, 14)]),
    ],
)
def test_bands_average_before_the_log(bands, slices):
    power = Periodogram(spans=3).fit_transform(X)
    expected = np.log([power[:, start:stop].mean(1) for start, stop in slices]).T
    assert_allclose(Periodogram(spans=3, bands=bands, log=True).fit_transform(X), expected)


def test_no_frequency_or_too_wide_a_smoother_gives_nan():
    assert np.isnan(Periodogram(bands=[(0.001, 0.002)]).fit_transform(X)).all()
    assert np.isnan(Periodogram(spans=41).fit_transform(X)).all()


def test_as_a_step_on_series_of_varying_length():
    series = [X[0], X[1, :17], X[2], X[3, :1]]
    steps = [Periodogram(log=True), Exceedances(between=(-1, 0.5))]
    logs = [np.log(abs(np.fft.rfft(x)[1:]) ** 2 / len(x)) for x in series[:3]]
    expected = [np.mean((v > -1) & (v < 0.5)) for v in logs] + [np.nan]
    assert_allclose(SummaryPipeline([("share", steps)]).fit_transform(series)[:, 0], expected)

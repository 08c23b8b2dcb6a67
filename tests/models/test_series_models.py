"""Stochastic volatility and the Ricker map, and the files of series that they read."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcel_models
from abcel import ABCelWarning, InputError
from abcel_models.reading.files import read_matrix, read_series
from abcel_models.reading.lines import Format
from abcel_models.reading.returns import read_returns

DAYS = pd.bdate_range("2024-01-02", periods=30)
PRICES = (1200 * np.exp(np.random.default_rng(0).normal(0.005, 0.01, 30).cumsum())).round(2)
RETURNS = 100 * np.diff(np.log(PRICES))
TABLE = pd.DataFrame({"date": DAYS, "close": PRICES})


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return write


def csv(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def assert_mean(values, exact):
    assert (abs(values.mean(axis=0) - exact) < 4.5 * stats.sem(values)).all()


def test_volatility_has_its_stationary_moments_from_the_first_day():
    mu, phi, sigma = -1.0, 0.8, 0.6
    simulator = abcel_models.volatility(RETURNS).simulator
    returns = simulator(mu, phi, sigma, np.random.default_rng(0), 20_000)
    variance = sigma**2 / (1 - phi**2)
    assert_mean(returns, 0)
    assert_mean(returns**2, np.exp(mu + variance / 2))
    logs = np.log(returns**2) - mu - special.digamma(0.5) - np.log(2)
    assert_mean(logs, 0)
    assert_mean(logs**2, variance + np.pi**2 / 2)
    for lag in (1, 5):
        assert_mean(logs[:, lag:] * logs[:, :-lag], variance * phi**lag)


def test_the_first_ricker_count_is_poisson_with_a_lognormal_mean():
    simulator = abcel_models.ricker(np.ones(10)).simulator
    first = simulator(3.0, 0.4, 7.0, np.random.default_rng(0), 20_000)[:, 0]
    assert_mean(first, 7 * np.exp(2 + 0.4**2 / 2))
    assert_mean(first * (first - 1), 49 * np.exp(4 + 2 * 0.4**2))


def test_every_ricker_step_has_normal_noise():
    counts = abcel_models.ricker().simulator(1.5, 0.3, 1e8, np.random.default_rng(0), 200)
    sizes = np.c_[np.ones(200), counts / 1e8]
    noise = (np.diff(np.log(sizes)) - 1.5 + sizes[:, :-1]) / 0.3
    assert_mean(noise.ravel(), 0)
    assert_mean(noise.ravel() ** 2, 1)
    assert_mean((noise[:, 1:] * noise[:, :-1]).ravel(), 0)


def test_the_models_take_the_size_of_a_file(file):
    model = abcel_models.volatility(file(csv()))
    np.testing.assert_allclose(model.observed, RETURNS)
    assert model.simulate(0).shape == (29,)
    model = abcel_models.ricker(file("count\nNA\n" + "3\n" * 11))
    np.testing.assert_array_equal(model.observed, [np.nan] + [3] * 11)
    assert model.simulate(0).shape == (12,)


def test_volatility_names_data_that_are_not_returns_in_percent():
    with pytest.raises(InputError, match="For prices"):
        abcel_models.volatility(PRICES)
    with pytest.warns(ABCelWarning, match="Multiply them by 100"):
        abcel_models.volatility(RETURNS / 100)


FORMS = {
    "plain": csv(),
    "bare": csv(TABLE[["close"]], header=False),
    "no header": csv(header=False),
    "row numbers": csv(index=True),
    "latest first": csv(TABLE[::-1]),
    "month first": csv(TABLE[::-1], date_format="%m/%d/%Y"),
    "month names": csv(TABLE[::-1], date_format="%b %d, %Y"),
    "compact dates": csv(TABLE[::-1], date_format="%Y%m%d", header=["when", "close"]),
    "serial dates": csv(TABLE.assign(date=range(45000, 45030))[::-1]),
    "dates last": csv(TABLE.iloc[::-1, ::-1]),
    "European": csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "dollars": csv(TABLE.assign(close=[f"${price:,.2f}" for price in PRICES])),
    "remarks": csv(TABLE.assign(remark="checked")),
    "holidays": csv().replace("2024-01-08", "2024-01-06,ND\n2024-01-07,.\n2024-01-08"),
    "fenced": f"```csv\n{csv()}```\n",
    "returns": csv(pd.DataFrame({"date": DAYS[1:], "change": RETURNS})),
    "percent signs": "".join(f"{value}%\n" for value in RETURNS),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_one_file_of_prices(file, name):
    np.testing.assert_allclose(read_returns(file(FORMS[name]), None, Format()), RETURNS)


def with_first(cell):
    return csv().replace(str(PRICES[0]), cell)


DOUBTFUL = {
    "Choose one with --column": csv(TABLE.assign(open=PRICES)),
    "Line 32 .* repeated or out of order": csv(pd.concat([TABLE, TABLE[-1:]])),
    "line 2 .* has -999": with_first("-999"),
    "Line 2 .* '#DIV/0!'": with_first("#DIV/0!"),
    "Line 2 .* 'about 1200'": with_first("about 1200"),
    "at least 20 returns": csv(TABLE[:10]),
    "no values": csv(TABLE.assign(close="NA")),
    "one sign": csv(TABLE.assign(close=1.0)),
    "logarithms of prices": "\n".join(map(str, np.linspace(-1, 1, 100))),
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_doubtful_prices_are_refused(file, message):
    with pytest.raises(InputError, match=message):
        read_returns(file(DOUBTFUL[message]), None, Format())


@pytest.mark.parametrize(
    "text",
    [
        "year,count\n1990,5\n1991,NA\n1992,7\n",
        "count,day,by\n5,1,me\n,2,me\n7,3,me\n",
        "day,count\n-,-\n1,5\n2,-\n3,7\n",
        "```\nday,count\n1,5\n2,\n3,7\n```\n",
        "date,count\n2024-01-31,5\n2024-02-29,\n2024-03-31,7\n",
        "date,count\n01/02/2024,5\n02/02/2024,\n03/02/2024,7\n",
        "year,month,count\n2023,12,5\n2024,1,\n2024,2,7\n",
        "day,T\n1,5\n2,\n3,7\n",
    ],
)
def test_forms_of_one_series(file, text):
    np.testing.assert_array_equal(read_series(file(text), None, Format()), [5, np.nan, 7])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,count\n15/02/2024,7\n14/02/2024,6\n13/02/2024,5\n", "rise evenly"),
        ("count,day\n5,1\n6,2\n7,3\n8,5\n", "line 5 has '5'"),
        ("count\n#REF!\n5\n6\n", "Line 2 .* '#REF!'"),
        ("day;count\n1;902\n2;1.786\n", "Line 3 .* may part thousands"),
    ],
)
def test_doubtful_series_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_series(file(text), None, Format())


def test_times_label_the_rows_of_a_table(file):
    table = read_matrix(file(",date,a,b\n0,30.01.2024,1,2\n1,31.01.2024,3,4\n"), Format())
    assert table.to_numpy().tolist() == [[1, 2], [3, 4]]
    assert list(table.index) == list(pd.date_range("2024-01-30", periods=2))

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import abcel
from abcel import StorageError
from tests.problems import OBSERVED, PRIOR, normal_batch, quick, quietly


@pytest.fixture(scope="module")
def fit():
    return quick().fit(normal_batch, OBSERVED, PRIOR)


def test_a_round_trip(route, tmp_path):
    fit = quietly(quick(route, random_state=None).fit, normal_batch, OBSERVED, PRIOR)
    fit.save(tmp_path / "fit.nc")
    tree = abcel.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(tree, fit.to_datatree())
    assert json.loads(tree.attrs["settings"])["random_state"] is None
    assert json.loads(tree.attrs["versions"])["numpy"] == np.__version__
    again = quick(route, random_state=int(tree.attrs["seed"]))
    quietly(again.fit, normal_batch, OBSERVED, PRIOR)
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as alone:
        xr.testing.assert_equal(alone, again.posterior_)


@pytest.mark.parametrize(
    "observed",
    [
        pd.Series(OBSERVED, pd.date_range("2020", periods=100, tz="UTC", name="when")),
        pd.Series(OBSERVED, pd.period_range("2020", periods=100, freq="M")),
        pd.Series(OBSERVED, pd.MultiIndex.from_product([range(10), list("abcdefghij")])),
        xr.DataArray(OBSERVED, dims="a/b", attrs={"flag": True, "none": None, "more": {"a": 1}}),
        xr.DataArray(OBSERVED, dims="draw"),
        xr.DataArray(
            OBSERVED,
            {"t": ("t", np.arange(100), {"units": "months since 2000-01-01"})},
            attrs={"scale_factor": 2.0, "units": "days"},
        ),
    ],
    ids=["zone", "periods", "levels", "attributes", "taken", "decoded"],
)
def test_awkward_labels_are_stored(observed, tmp_path):
    quick().fit(normal_batch, observed, PRIOR).save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(abcel.load(tmp_path / "fit.nc")["observed_data/data"], OBSERVED)


def test_a_file_of_version_1_opens_whole():
    tree = abcel.load(Path(__file__).with_name("version_1.nc"))
    assert tree.attrs["format_version"] == 1
    assert set(tree.children) == {
        *("posterior", "sample_stats", "prior", "posterior_predictive", "observed_data"),
        *("constant_data", "posterior_summary", "weighted_posterior", "criticism"),
    }
    np.testing.assert_array_equal(tree["observed_data/data"], OBSERVED)
    assert tree["posterior/mu"].mean() == pytest.approx(tree["posterior_summary/mean"].item())
    assert json.loads(tree.attrs["settings"])["sampler"] == "importance"


def test_bad_files(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    good = path.read_bytes()
    middle = good.index(OBSERVED.tobytes()) + 50
    for content in (
        good[: len(good) // 2],
        b"",
        b"a,b\n",
        good[:middle] + b"?" + good[middle + 1 :],
    ):
        path.write_bytes(content)
        with pytest.raises(StorageError, match="truncated, damaged"):
            abcel.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(StorageError, match="not a fit"):
        abcel.load(path)
    newer = fit.to_datatree()
    newer.attrs["format_version"] = 2
    newer.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(StorageError, match="Upgrade"):
        abcel.load(path)


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(tree, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError("No space left on device")

    path = tmp_path / "fit.nc"
    fit.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import abcel
from abcel import StorageError
from abcel.results import storage
from abcel.results.netcdf import for_tree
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


def test_a_full_disk_is_an_error_and_leaves_the_old_file(fit, tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "fit.nc", resource.getrlimit(resource.RLIMIT_FSIZE)
    fit.save(path)
    before = path.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot be saved to .*fit.nc"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def round_trip(group, path):
    root = xr.Dataset(attrs={"format": storage.FORMAT, "format_version": 1})
    storage.save(xr.DataTree.from_dict({"/": root, "posterior": for_tree(group)}), path)
    return abcel.load(path)["posterior"].to_dataset()


def test_names_that_netcdf_cannot_hold_come_back(tmp_path):
    names = [" padded ", "a\0b", "\udc80", "é" * 300, "_nc4_non_coord_x", "0"]
    variables = {"x": ([*names, "a/b"], np.ones([1] * 7)), 0: ("0", [1]), ("a", 1): ("0", [2])}
    group = xr.Dataset(variables, {name: ([name], [7]) for name in names})
    group = group.assign_coords({"time of day": ("0", [2.5])})
    xr.testing.assert_identical(round_trip(group, tmp_path / "fit.nc"), group)


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2020", periods=2, freq="M"),
        pd.date_range("2020", periods=2, tz="Asia/Tokyo"),
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"], ordered=True),
        pd.Index([1, "1"]),
        pd.Index([b"a", None]),
        pd.Index(["a\0b", "\udc80"], object),
        pd.Index(["", "é"]),
        pd.MultiIndex.from_arrays([[1, 2], ["a", "b"]], names=["day of week", "site"]),
    ],
    ids=lambda labels: labels.inferred_type,
)
def test_labels_that_netcdf_cannot_hold_come_back(labels, tmp_path):
    group = xr.DataArray(pd.Series([1.0, 2.0], labels), dims="t").to_dataset(name="x")
    back = round_trip(group, tmp_path / "fit.nc")
    assert back.indexes["t"].tolist() == labels.tolist()
    assert back.indexes["t"].names == group.indexes["t"].names
    xr.testing.assert_equal(back, group)


@pytest.mark.parametrize(("name", "spelt"), [("dose (mg/kg)", "dose (mg_kg)"), ("", "_")])
def test_a_name_that_no_tree_holds_is_respelt(name, spelt, tmp_path):
    observed = pd.Series(OBSERVED, pd.RangeIndex(1, 101, name=name))
    quick().fit(normal_batch, observed, PRIOR).save(tmp_path / "fit.nc")
    data = abcel.load(tmp_path / "fit.nc")["observed_data/data"]
    assert data.sel({spelt: 3}) == OBSERVED[2] and data[spelt].attrs["original_name"] == name

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import copulorpe as cl
from copulorpe.storage import records
from copulorpe.storage.model_file import Model
from copulorpe.storage.schema import RECORDS

SAVED = Path(__file__).with_name("saved")


@pytest.fixture(scope="module")
def rows():
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 500)


@pytest.fixture
def path(rows, tmp_path):
    cl.fit(rows).save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/*.nc")), ids=lambda file: f"{file.parent.name}/{file.name}")
def test_files_of_every_format_version_open(file):
    """Beside the files are the values that their models gave when they were written."""
    recorded, model = json.loads(file.with_name("values.json").read_text())[file.stem], cl.load(file)
    points = {name: np.array(values) for name, values in recorded["points"].items()}
    np.testing.assert_allclose(model.logpdf(points), recorded["logpdf"], atol=0.02 if "subset" in file.stem else 1e-6)
    assert repr(model)


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("johnson", [1.128529, 0.706728, 0.400669]),
        ("plain", [0.257952, -0.748682, -1.948419]),
        ("joint", [0.405096, 1.864266, 0.559872]),
        ("response", [45.800385, 46.511587, 46.119519]),
    ],
)
def test_a_seed_draws_from_an_old_file_what_its_release_drew(name, released):
    model = cl.load(SAVED / "1" / f"{name}.nc")
    if name == "response":
        drawn = model.smear(dict.fromkeys(model.names[2:], 1.0) | {model.names[1]: [50, 60, 70]}, rng=0)
    else:
        drawn = model.sample(3, rng=0)
    np.testing.assert_allclose(drawn[model.names[0]] if name == "joint" else drawn, released, atol=1e-6)


def test_xarray_opens_the_file_and_finds_settings_but_no_rows(path, rows):
    dataset = xr.load_dataset(path)
    assert dataset.attrs["format_version"] == 3
    assert dataset.attrs["copula_structure"] == "tensor"
    assert not any(np.isin(variable, rows).any() for variable in dataset.values())


def test_cut_foreign_newer_and_damaged_files_are_refused(path):
    dataset, other = xr.load_dataset(path), path.with_name("other.nc")
    for write, message in [
        (lambda: other.write_bytes(path.read_bytes()[:5000]), "cut short"),
        (lambda: other.write_text("a,b\n1,2\n"), "not a copulorpe model"),
        (lambda: xr.Dataset({"a": ("x", [1])}).to_netcdf(other, engine="h5netcdf"), "NetCDF but not"),
        (lambda: dataset.assign_attrs(format_version=99).to_netcdf(other, engine="h5netcdf"), "upgrade copulorpe"),
        (lambda: dataset.assign(table=2 * dataset.table).to_netcdf(other, engine="h5netcdf"), "damaged"),
        (other.unlink, "no model file"),
    ]:
        write()
        with pytest.raises(cl.InputError, match=message):
            cl.load(other)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail_midway(self, store):
        store.set_attribute("half", 1)
        raise OSError("disk full")

    before, model = path.read_bytes(), cl.load(path)
    monkeypatch.setattr(xr.Dataset, "dump_to_store", fail_midway)
    with pytest.raises(OSError, match="disk full"):
        model.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("file", sorted(SAVED.glob("[12]/*.nc")), ids=lambda file: f"{file.parent.name}/{file.name}")
def test_an_old_file_migrates_to_the_schema_and_saves_as_a_new_one(file, tmp_path):
    old = cl.load(file)
    old.save(tmp_path / "new.nc")
    points = json.loads(file.with_name("values.json").read_text())[file.stem]["points"]
    points = {name: np.array(values) for name, values in points.items()}
    np.testing.assert_array_equal(cl.load(tmp_path / "new.nc").logpdf(points), old.logpdf(points))


def test_renaming_a_class_or_an_attribute_leaves_the_format_alone(monkeypatch, tmp_path):
    monkeypatch.setitem(RECORDS, "box", {"width": "Its width."})
    monkeypatch.setattr(records, "_CLASSES", dict(records._CLASSES))
    before = records.stored("box")(dataclasses.make_dataclass("Box", ["width"], bases=(Model,)))
    before(3.5).save(tmp_path / "box.nc")
    after = dataclasses.make_dataclass("Crate", ["breadth"], bases=(Model,))
    with pytest.raises(TypeError, match="differ in"):
        records.stored("box")(after)
    records.stored("box", width="breadth")(after)
    assert cl.load(tmp_path / "box.nc") == after(3.5)
    for lossy in (np.array([2**60 + 1]), np.array(["1"]), {1: 2}, np.datetime64(1, "ns")):
        with pytest.raises(TypeError, match="cannot be saved"):
            after(lossy).save(tmp_path / "box.nc")


def test_fitted_loaded_and_unpickled_arrays_are_read_only(rows, path):
    def arrays(value):
        if dataclasses.is_dataclass(value):
            value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        if isinstance(value, tuple):
            return [array for item in value for array in arrays(item)]
        return [value] if isinstance(value, np.ndarray) else []

    fitted = cl.fit(rows)
    for model in (fitted, cl.load(path), *(pickle.loads(pickle.dumps(fitted, protocol)) for protocol in (4, 5))):
        assert {array.flags.writeable for array in arrays(model)} == {False}
        np.testing.assert_array_equal(model.logpdf(rows), fitted.logpdf(rows))

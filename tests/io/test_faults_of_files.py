"""Saving and loading survive a full disk and damaged sectors."""

import subprocess
import sys
from pathlib import Path

import pytest

import copulorpe as cl
from copulorpe.storage.seal import fault_of

SAVED = sorted((Path(__file__).parent / "saved").rglob("*.nc"))


def test_any_zeroed_sector_or_cut_of_a_model_file_is_refused(tmp_path):
    cl.Johnson(location=3.0).save(path := tmp_path / "model.nc")
    raw = path.read_bytes()
    assert cl.load(path).median() == 3
    zeroed = [raw[:k] + bytes(len(raw[k : k + 512])) + raw[k + 512 :] for k in range(0, len(raw), 512)]
    for damaged in [*zeroed, raw[:-1], raw[:100], raw[:9], b""]:
        if damaged != raw:
            path.write_bytes(damaged)
            with pytest.raises(cl.InputError, match=r"damaged|cut short"):
                cl.load(path)


def test_a_zeroed_heap_of_an_older_file_is_found_before_it_is_read():
    assert [fault_of(path.read_bytes()) for path in SAVED] == [None] * len(SAVED)
    raw = SAVED[0].read_bytes()
    first_object = raw.index(b"GCOL") + 16
    assert fault_of(raw[:first_object] + bytes(512) + raw[first_object + 512 :]) == "damaged"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_full_disk_raises_and_leaves_the_old_files(tmp_path):
    code = """if True:
        import resource, numpy as np, dask.array as da, copulorpe as cl
        model = cl.Johnson()
        writers = {"model.nc": model.save}
        for name, x in {"a.nc": np.arange(1e4), "b.nc": da.arange(1e6, chunks=1e5), "c.csv": np.arange(1e4)}.items():
            writers[name] = lambda path, x=x: cl.write_table({"x": x}, path)
        for name in writers:
            open(name, "w").write("old")
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        for name, write in writers.items():
            try:
                write(name)
            except (OSError, cl.InputError) as error:
                print(type(error).__name__, open(name).read())
    """
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["OSError old", *["InputError old"] * 3]
    assert len(list(tmp_path.iterdir())) == 4

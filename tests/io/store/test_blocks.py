import numpy as np
import pytest
import zarr

from semikhorn_dist.io.store import plain_arrays
from semikhorn_dist.io.store.blocks import BlockStore, DamagedBlock
from semikhorn_dist.jobs.job import Block

ARRAYS = {
    "zeros": np.zeros((3, 4), np.float32),
    "none": np.empty((0, 2)),
    "flags": np.eye(2, dtype=bool),
    "turned": np.arange(6).reshape(2, 3).T,
}


@pytest.fixture
def store(tmp_path):
    store = BlockStore(tmp_path)
    store.write_header({})
    store["score/a"] = Block(ARRAYS, {"weight": 0.25})
    return store


def test_a_block_reads_back_and_is_plain_zarr(store, tmp_path):
    np.testing.assert_equal(store["score/a"].arrays, ARRAYS)
    assert store["score/a"].notes == {"weight": 0.25} and "score/b" not in store
    group = zarr.open_group(tmp_path, mode="r")["score.a"]
    np.testing.assert_equal({name: array[:] for name, array in group.arrays()}, ARRAYS)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int64", "float16", "float32", "complex64"])
def test_arrays_of_several_chunks_pass_to_and_from_zarr_itself(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(plain_arrays, "_CHUNK_BYTES", 30)
    values = (np.arange(66).reshape(11, 2, 3) % 7).astype(dtype)
    store = BlockStore(f"file://{tmp_path}/new/")
    store["a"] = Block({"values": values})
    assert len(list(tmp_path.glob("new/a/values/c/*"))) > 1
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "new/a/values")[:], values, strict=True)
    zarr.create_array(tmp_path / "new/a/values", data=values, chunks=(5, 2, 3), compressors=None, overwrite=True)
    np.testing.assert_array_equal(store["a"].arrays["values"], values, strict=True)
    assert store["a"].arrays["values"].flags.writeable


@pytest.mark.parametrize("name", ["zarr.json", "zeros/zarr.json", "zeros/c/0/0"])
@pytest.mark.parametrize("harm", ["remove", "cut", "change"])
def test_no_damage_is_read_as_a_distance_and_writing_again_mends_it(store, tmp_path, name, harm):
    path = tmp_path / "score.a" / name
    content = path.read_bytes()
    if harm == "remove":
        path.unlink()
    elif harm == "cut":
        path.write_bytes(content[:10])
    else:
        path.write_bytes(content.replace(b"0.25", b"0.35").replace(b"float32", b"int32").replace(b"\0", b"\1"))
    with pytest.raises(DamagedBlock, match="score/a"):
        store["score/a"]
    store["score/a"] = Block(ARRAYS)
    assert "score/a" in store

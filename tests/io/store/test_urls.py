"""Datasets and stores at URLs as people type them."""

from threading import Thread

import numpy as np
import pytest
import s3fs
from moto.server import ThreadedMotoServer
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer

from semikhorn_dist import Dataset, InputError, open_dataset
from semikhorn_dist.errors import RunError
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.io.store.dataset import write_dataset
from semikhorn_dist.jobs.job import Block
from tests.io.channels import noise, stacked

CSI = noise(5, 2, 3, 2)


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "test")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
        s3fs.S3FileSystem.clear_instance_cache()
        filesystem = s3fs.S3FileSystem()
        filesystem.mkdir("typed")
        yield lambda key: filesystem.call_s3("put_object", Bucket="typed", Key=key, Body=b"")
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def use(dataset_url, store_url):
    write_dataset(Dataset.from_array(CSI), dataset_url)
    np.testing.assert_array_equal(stacked(open_dataset(dataset_url)), CSI)
    store = BlockStore(store_url)
    assert store.header() is None
    store.write_header({})
    store["a"] = Block({"values": np.arange(3)})
    assert store.names() == ["a"] and store["a"].arrays["values"].tolist() == [0, 1, 2]


def test_a_folder_made_in_the_s3_console_is_empty_with_or_without_a_slash(bucket):
    for name, slash in (("a", ""), ("b", "/")):
        bucket(f"{name}.zarr/")
        bucket(f"{name}-store/")
        use(f"s3://typed/{name}.zarr{slash}", f"s3://typed/{name}-store{slash}")
    bucket("mine/notes.txt")
    with pytest.raises(InputError, match="is not a Semikhorn dataset"):
        write_dataset(Dataset.from_array(CSI), "s3://typed/mine/")
    with pytest.raises(InputError, match="left alone"):
        BlockStore("s3://typed/mine/").header()


def test_a_file_url_is_a_folder_that_need_not_exist(tmp_path):
    use((tmp_path / "new one/d.zarr").as_uri() + "/", f"file://{tmp_path}/other/store/")
    assert (tmp_path / "new one/d.zarr/zarr.json").exists() and (tmp_path / "other/store/zarr.json").exists()


def test_an_ftp_server_gets_its_folders_and_its_refusals_are_named(tmp_path):
    users = DummyAuthorizer()
    users.add_user("writer", "secret", str(tmp_path), perm="elradfmw")
    users.add_user("reader", "secret", str(tmp_path))
    server = FTPServer(
        ("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": users, "auth_failed_timeout": 0})
    )
    Thread(target=server.serve_forever, kwargs={"timeout": 0.1}, daemon=True).start()
    host = "{}:{}".format(*server.address)
    try:
        use(f"ftp://writer:secret@{host}/new/d.zarr", f"ftp://writer:secret@{host}/other/store")
        np.testing.assert_array_equal(stacked(open_dataset(tmp_path / "new/d.zarr")), CSI)
        for user, fault in (("reader:secret", "Cannot write"), ("writer:wrong", "Cannot reach")):
            with pytest.raises(RunError, match=fault):
                write_dataset(Dataset.from_array(CSI), f"ftp://{user}@{host}/more.zarr")
    finally:
        server.close_all()

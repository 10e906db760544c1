"""URLs, on a loopback server that can be made to fail."""

import collections
import http.server
import re
import subprocess
import sys
import threading
import time
import traceback
import zlib
from urllib.parse import unquote

import h5py
import numpy as np
import pytest
import zarr
from oracle import assert_same_fit
from reading import assert_reads
from samples import opened, refused, simulate

import bigridge as br
from bigridge.thresholds import thresholds

X, Y = simulate(40, 4)
ARRAYS = ["a.zarr/X", "a.zarr/sharded", "old.zarr/X", "a.h5/X"]
DROP, CUT = "drop the connection", "send half"


class Handler(http.server.BaseHTTPRequestHandler):
    """The server's `fault` takes a path and how often it was asked for, and may spoil the reply."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        file, wanted = server.folder / unquote(path[1:]), self.headers["Range"]
        server.counts[path, wanted] += 1
        fault = 403 if query != server.query else server.fault(path, server.counts[path, wanted])
        fault = fault if self.headers["Authorization"] == server.login else 401
        self.close_connection = fault in (DROP, CUT)
        if fault == DROP:
            return
        status, headers, content = 200, {}, b""
        if isinstance(fault, int) or not file.is_file():
            status = fault if isinstance(fault, int) else 404
        else:
            content = file.read_bytes()
        if content and wanted and server.has_ranges:
            first, last = re.fullmatch(r"bytes=(\d*)-(\d*)", wanted).groups()
            span = slice(int(first), int(last) + 1) if first else slice(-int(last), None)
            start, stop, _ = span.indices(len(content))
            headers = {"Content-Range": f"bytes {start}-{stop - 1}/{len(content)}"}
            status, content = 206, content[span]
        self.send_response(status)
        if file.is_file() and server.has_tags:
            self.send_header("ETag", f'"{zlib.crc32(file.read_bytes())}"')
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == CUT else content)


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, *_):
        pass  # the client hangs up on a body that it does not want


@pytest.fixture
def server(tmp_path):
    thresholds.first_retry_seconds = 1e-4
    thresholds.web_page_bytes = 1024
    zarr.create_array(tmp_path / "a.zarr", name="X", data=X, chunks=(20, 4))
    zarr.create_array(tmp_path / "a.zarr", name="sharded", data=X, chunks=(10, 4), shards=(20, 4))
    zarr.create_array(tmp_path / "old.zarr", name="X", data=X, chunks=(20, 4), zarr_format=2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=X, chunks=(20, 4), compression="gzip")
    with Server(("127.0.0.1", 0), Handler) as server:
        server.folder, server.url = tmp_path, f"http://127.0.0.1:{server.server_port}"
        server.counts, server.query, server.has_ranges = collections.Counter(), "", True
        server.fault = lambda path, count: None
        server.has_tags, server.login = False, None
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("fault", [429, 503, DROP, CUT])
@pytest.mark.parametrize("name", ARRAYS)
def test_every_request_is_tried_again(server, name, fault):
    server.fault = lambda path, count: fault if count % 3 else None
    assert_same_fit(br.fit(f"{server.url}/{name}", Y), br.fit(X, Y))


@pytest.mark.parametrize("status", [401, 403, 500])
@pytest.mark.parametrize("name", ARRAYS)
def test_a_failure_is_never_taken_for_absence(server, name, status):
    url, n_requests = f"{server.url}/{name}", 0

    def fault(path, count):
        return status if server.counts.total() > n_requests else None

    br.fit(url, Y)
    total, server.fault = server.counts.total(), fault
    for n_requests in np.linspace(0, total - 1, 8):  # noqa: B007
        time.sleep(0.02)  # for the requests that were under way when one failed
        server.counts.clear()
        with refused(f"answered {status}"):
            br.fit(url, Y)


def test_an_open_array_on_the_web_is_as_patient(server):
    array = zarr.open_array(f"{server.url}/a.zarr", path="X", mode="r")
    server.fault = lambda path, count: 503 if count % 2 else None
    assert_same_fit(br.fit(array, Y), br.fit(X, Y))
    zarr.core.sync.sync(array.store.fs._session.close())


def test_a_404_is_absence(server):
    (server.folder / "a.zarr/X/c/1/0").unlink()
    with refused("No chunk of .* from row 20 to 39"):
        br.fit(f"{server.url}/a.zarr/X", Y)
    zarr.consolidate_metadata(server.folder / "old.zarr")
    problems = {"a.zarr/Z": "no array 'Z'", "old.zarr/Z": "'X'", "a.h5/Z": "'X'", "b.h5/X": "404"}
    for name, problem in problems.items():
        with refused(problem):
            opened(f"{server.url}/{name}")


@pytest.mark.parametrize("name", ARRAYS)
def test_a_query_goes_with_every_request_and_into_no_message(server, name):
    server.query = "sig=a%2Fb%3D/c.h5&name=d.csv"
    url = f"{server.url}/{name}?{server.query}#part"
    assert assert_reads(url, X).label == f"{server.url}/{name}"
    assert_reads([url, url], np.vstack([X, X]))


@pytest.mark.parametrize("name", ARRAYS)
def test_a_server_without_ranges(server, name):
    server.has_ranges = False
    assert list(assert_reads(f"{server.url}/{name}", X).inspect()) == []


def test_other_files_are_not_sought_on_the_server(server):
    layout = h5py.VirtualLayout(X.shape, "f8")
    layout[:] = h5py.VirtualSource("../a.h5", "X", shape=X.shape)
    (server.folder / "my data").mkdir()
    with h5py.File(server.folder / "my data/b.h5", "w") as file:
        file["X"], file["my link"] = -X, h5py.ExternalLink("../a.h5", "X")
        file.create_virtual_dataset("virtual", layout)
        file["near"], file["far"] = h5py.SoftLink("X"), h5py.SoftLink("my link")
    assert_reads(f"{server.url}/my%20data/b.h5/near", -X)
    for name in ("virtual", "my%20link", "far"):
        with refused("Download them all"):
            opened(f"{server.url}/my data/b.h5/{name}")


@pytest.mark.parametrize("name", ["a.csv", "a.CSV.gz?x=a.h5", "a.parquet", "a.npz/X", "a.bed", "a"])
def test_other_formats_must_be_downloaded(server, name):
    with refused("(?i)download"):
        opened(f"{server.url}/{name}")


def test_file_urls(tmp_path):
    for name in ("my data.npy", "100%25.npy"):
        np.save(tmp_path / name, X)
        url = (tmp_path / name).as_uri()
        assert_reads(url, X)
        assert_reads(url.replace("file://", "file://localhost") + "?a=1#b", X)
        assert_reads(f"file://{tmp_path / name}", X)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_password_is_sent_and_never_shown(server, name):
    server.login = "Basic bWU6cEBzcw=="
    assert_reads(f"{server.url.replace('//', '//me:p%40ss@')}/{name}", X)
    with pytest.raises(br.BigridgeError, match="401") as refusal:
        opened(f"{server.url.replace('//', '//me:wrong@')}/{name}")
    assert "wrong" not in "".join(traceback.format_exception(refusal.value)[-1:])


@pytest.mark.parametrize("name", ["a.zarr/X", "a.zarr/sharded", "plain.h5/X"])
def test_a_file_whose_tag_changes_is_refused(server, name):
    def write(values):
        with h5py.File(server.folder / "plain.h5", "w") as file:
            file["X"] = values
        for array in ("X", "sharded"):
            zarr.open_array(server.folder / "a.zarr", path=array)[:] = values

    server.has_tags = True
    write(X)
    source = opened(f"{server.url}/{name}").matrix()
    assert list(source.inspect()) == []
    write(X[::-1])
    with refused("was changed while it was being read"):
        source.read()
    assert_reads(f"{server.url}/{name}", X[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["absent.h5", "text.h5", "cut.h5", "a.h5"])
def test_a_failure_of_hdf5_on_the_web_is_no_crash(server, name):
    (server.folder / "text.h5").write_text("no HDF5 " * 500)
    (server.folder / "cut.h5").write_bytes((server.folder / "a.h5").read_bytes()[:2000])
    np.save(server.folder / "y.npy", Y)
    server.fault = lambda path, count: 403 if server.counts.total() > 2 else None
    command = "-m", "bigridge", "fit", f"{server.url}/{name}/X", server.folder / "y.npy"
    assert subprocess.run([sys.executable, *command], capture_output=True).returncode == 1

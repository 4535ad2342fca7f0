import hashlib
import http.server
import io
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest

from data_util.datasets import download
from data_util.datasets.layouts import open_dataset
from data_util.errors import InputError


def archive():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as tar:
        for name in ("hippocampus_001.nii.gz", "._hippocampus_001.nii.gz"):
            member = tarfile.TarInfo(f"Task04_Hippocampus/imagesTr/{name}")
            member.size = 200_000
            tar.addfile(member, io.BytesIO(bytes(member.size)))
    return content.getvalue()


@pytest.fixture
def served(monkeypatch):
    """A hippocampus archive on the loopback address. Each of `faults` spoils one request: a status, or "cut"."""
    content, state = archive(), SimpleNamespace(faults=[], starts=[])

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            fault = state.faults.pop(0) if state.faults else None
            state.starts.append(start)
            if isinstance(fault, int):
                return self.send_error(fault)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(content) - start)
            self.end_headers()
            self.wfile.write(content[start : len(content) * 9 // 10 if fault else None])

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "PAUSE", 0)
    url, checksum = f"http://127.0.0.1:{server.server_port}/a.tar", "md5:" + hashlib.md5(content).hexdigest()
    state.source = replace(download.SOURCES["hippocampus"], url=url, checksum=checksum)
    monkeypatch.setitem(download.SOURCES, "hippocampus", state.source)
    yield state
    server.shutdown()
    server.server_close()


def fetched(folder):
    return [case.name for case in open_dataset("hippocampus", folder).train]


def test_one_worker_downloads_and_unpacks_while_the_others_wait(served, tmp_path):
    assert list(ThreadPoolExecutor(4).map(fetched, [tmp_path] * 4)) == [["hippocampus_001"]] * 4
    assert served.starts == [0]


def test_a_download_is_retried_and_goes_on_where_it_was_cut_even_in_a_later_command(served, tmp_path):
    served.faults = [503, "cut", 403]
    with pytest.raises(InputError, match="HTTP 403"):
        fetched(tmp_path)
    assert fetched(tmp_path) == ["hippocampus_001"]
    assert served.starts[:2] == [0, 0] and served.starts[2] == served.starts[3] > 300_000


@pytest.mark.parametrize(
    "faults, cause", [([], "checksum is wrong"), ([404], "cannot download.*404"), ([500] * 5, "500")]
)
def test_a_failed_download_says_where_to_put_the_data(served, tmp_path, faults, cause):
    served.faults = faults
    with pytest.raises(InputError, match=f"{cause}.*unpack it into"):
        download.fetch(replace(served.source, checksum="md5:" + "0" * 32), tmp_path / "data/hippocampus")
    assert not (tmp_path / "data/hippocampus").exists()

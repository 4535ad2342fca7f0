import socket

import pytest

from styleseg.workbench import upload
from styleseg.workbench.routes import niivue_script
from tests.support import cli


def test_nothing_is_served_without_the_token(blank):
    stranger = blank.application.test_client()
    for rule in blank.application.url_map.iter_rules():
        path = rule.build(
            {"kind": "3d", "ending": "png"} if "ending" in rule.arguments else dict.fromkeys(rule.arguments, "atlas")
        )[1]
        for method in rule.methods:
            assert {stranger.open(path + query, method=method).status_code for query in ("", "?token=tökem")} == {403}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "localhost.example"}, 403),
        ({"Origin": "http://localhost:9000"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_only_its_own_page_is_answered_at_whichever_port(blank, headers, status):
    assert blank.get("/api/study?token=token", headers=headers).status_code == status


def test_no_path_from_a_request_reaches_the_disk(blank, tmp_path):
    name = blank.get("/api/study").json["scans"][0]
    assert blank.get(f"/api/scans/{name}/image").status_code == 200
    for path in (f"/api/scans/..%2FimagesTs%2F{name}/image", "/page/../routes.py", "/api/downloads/..%2Frun.json"):
        assert blank.get(path).status_code == 404
    for file, header in {
        "a.nrrd": f"NRRD0004\ntype: uint8\ndata file: {tmp_path}/private\n\n",
        "a.mha": f"NDims = 3\nElementDataFile = {tmp_path}/private\n",
    }.items():
        assert "in another file" in blank.post(f"/api/scans/{name}/upload?file={file}", data=header).json["error"]


def test_an_upload_has_a_stated_limit_and_its_own_name_in_errors(blank):
    address = f"/api/scans/{blank.get('/api/study').json['scans'][0]}/upload?file=mine.nii"
    assert blank.post(address, data=b"0" * 500).json["error"].startswith("mine.nii is truncated or damaged")
    claimed = {"CONTENT_LENGTH": str(upload.MOST_MEGABYTES * 2**20 + 1)}
    answer = blank.post(address, data=b"0", environ_overrides=claimed)
    assert answer.status_code == 413 and f"{upload.MOST_MEGABYTES} MB" in answer.json["error"]
    assert f"up to {upload.MOST_MEGABYTES} MB" in blank.get("/").text


def test_the_pinned_package_has_the_viewer():
    assert "setCustomLayout" in niivue_script().read_text("utf-8")


def test_a_taken_port_is_named(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert cli("workbench", cohort / "imagesTs", "--port", taken.getsockname()[1]) == 1
    assert "is taken" in capsys.readouterr().err

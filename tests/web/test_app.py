import io
import socket
import time
import wave
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.typed import name_pitch
from melodyhmm.web import server
from melodyhmm.web.guards import is_own_host
from tests.sounds import OTHER_PITCHES, PITCHES, TUNE, midi_bytes, tone, write_wav
from tests.web.conftest import serving


@pytest.fixture
def client(address):
    with httpx.Client(base_url=address, timeout=120, trust_env=False) as own:
        yield own


def test_the_api_gives_the_librarys_hits(client, music):
    assert client.get("/api/status").json()["files"] == 2
    assert (
        client.post("/api/search", params={"notes": TUNE}).json()["hits"]
        == melodyhmm.search(TUNE, music).to_dict()["hits"]
    )
    assert client.post("/api/melody", params={"name": "a.mid"}, content=midi_bytes()).json()["notes"][0]["pitches"] == [
        67
    ]


def test_eight_searches_at_once_get_their_own_answers(client):
    queries = [" ".join(name_pitch(p + shift) for p in tune) for shift in range(4) for tune in (PITCHES, OTHER_PITCHES)]
    with ThreadPoolExecutor(8) as pool:
        hits = [
            answer.json()["hits"][0]
            for answer in pool.map(lambda notes: client.post("/api/search", params={"notes": notes}), queries)
        ]
    expected = [(suffix, -shift) for shift in range(4) for suffix in ("wav", "mid")]
    assert [(hit["file"][-3:], hit["transposition"]) for hit in hits] == expected


@pytest.mark.parametrize("pitches", [PITCHES, OTHER_PITCHES], ids=["audio", "midi"])
def test_a_hit_sounds_from_its_first_note(client, pitches):
    found = client.post("/api/search", params={"notes": " ".join(map(name_pitch, pitches))}).json()
    base = f"/api/searches/{found['id']}"
    with wave.open(io.BytesIO(client.get(f"{base}/hits/1/audio").content)) as clip:
        spectrum = np.abs(np.fft.rfft(np.frombuffer(clip.readframes(clip.getframerate() // 4), "<i2")))
    assert 4 * spectrum.argmax() == pytest.approx(440 * 2 ** ((pitches[0] - 69) / 12), abs=4)
    assert client.get(f"{base}/hits/1/picture").content.startswith(b"\x89PNG")
    assert client.get(f"{base}/download").text.startswith("query,rank,file")


@pytest.mark.parametrize(
    "headers",
    [{"Host": "evil.example"}, {"Origin": "http://evil.example"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}],
)
def test_foreign_requests_are_refused(client, headers):
    assert client.post("/api/search", params={"notes": TUNE}, headers=headers).status_code == 403


def test_on_all_interfaces_addresses_pass_and_foreign_names_do_not():
    assert [is_own_host(host, "0.0.0.0") for host in ("192.0.2.1:80", "[::1]:80", "evil.example", "[")] == [
        True,
        True,
        False,
        False,
    ]


def test_no_request_can_name_a_file(client, music):
    assert "not a note" in client.post("/api/search", params={"notes": str(music / "other.mid")}).json()["error"]
    for path in ("/api/searches/guess/hits/1/audio", "/static/%2e%2e/app.py"):
        assert client.get(path).status_code == 404


def test_uploads_are_limited(client, monkeypatch):
    assert "too long" in client.post("/api/search", content=encode_wav(np.zeros(1810 * 4000), 4000)).json()["error"]
    assert (
        client.post("/api/search", params={"name": "mine.mp3"}, content=b"hello")
        .json()["error"]
        .startswith("mine.mp3: not audio")
    )
    monkeypatch.setattr("melodyhmm.web.transfers.LARGEST_UPLOAD", 1000)
    assert [client.post("/api/search", content=body).status_code for body in (bytes(1001), iter([bytes(600)] * 2))] == [
        413,
        413,
    ]


def test_the_default_host_is_loopback_and_another_gets_a_warning(cli, music, monkeypatch):
    def refuse(host, port):
        raise melodyhmm.InputError(f"asked for {host}:{port}")

    monkeypatch.setattr(server, "_listen", refuse)
    assert cli("serve", f"collection={music}")[2] == "melodyhmm: asked for 127.0.0.1:8000\n"
    assert cli("serve", f"collection={music}", "host=0.0.0.0")[2].startswith("warning: host=0.0.0.0")


def test_small_answers_are_sent_at_once():
    with server._listen("127.0.0.1", 0) as listener, socket.create_connection(listener.getsockname()):
        connection, _ = listener.accept()
        with connection:
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_passage_of_an_upload(client):
    found = client.post("/api/search", params={"name": "a.mid", "query_start": "0:00.6"}, content=midi_bytes()).json()
    assert (len(found["melody"]["notes"]), found["hits"][0]["query_start"]) == (6, 0.6)
    assert client.post("/api/melody", params={"notes": TUNE, "query_end": "x"}).status_code == 400


@pytest.mark.parametrize("pitches", [PITCHES, OTHER_PITCHES], ids=["audio", "midi"])
def test_more_like_a_hit(client, pitches):
    found = client.post("/api/search", params={"notes": " ".join(name_pitch(p + 2) for p in pitches)}).json()
    more = client.post(f"/api/searches/{found['id']}/hits/1/more").json()
    assert [round(note["pitches"][0]) for note in more["melody"]["notes"]] == pitches
    assert (more["hits"][0]["file"], round(more["hits"][0]["transposition"])) == (found["hits"][0]["file"], 0)
    assert client.post("/api/searches/none/hits/1/more").status_code == 404


def test_new_changed_and_deleted_files_are_noticed(tmp_path):
    write_wav(tmp_path / "first.wav")
    with serving(tmp_path) as address, httpx.Client(base_url=address, timeout=120) as client:

        def matches():
            while (answer := client.post("/api/search", params={"notes": TUNE})).status_code == 503:
                time.sleep(0.05)
            return sorted(Path(hit["file"]).name for hit in answer.json()["hits"] if hit["match"])

        assert matches() == ["first.wav"]
        (tmp_path / "second.mid").write_bytes(midi_bytes())
        write_wav(tmp_path / "first.wav", tone(OTHER_PITCHES))
        assert matches() == ["second.mid"]
        (tmp_path / "second.mid").unlink()
        assert (matches(), client.get("/api/status").json()["files"]) == ([], 1)

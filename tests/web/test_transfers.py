import mimetypes
import urllib.error
import urllib.request

import httpx
import pytest

from melodyhmm.web.transfers import LARGEST_UPLOAD
from tests.sounds import TUNE


@pytest.mark.parametrize(
    ("wanted", "status", "span"),
    [
        ("0-1", 206, slice(2)),
        ("100-", 206, slice(100, None)),
        ("-50", 206, slice(-50, None)),
        ("5-99999999", 206, slice(5, None)),
        ("99999999-", 416, slice(0)),
        ("0-1,5-6", 200, slice(None)),
        ("9-2", 200, slice(None)),
    ],
)
def test_audio_comes_in_ranges(wanted, status, span, address):
    found = httpx.post(f"{address}/api/search", params={"notes": TUNE}, timeout=120).json()
    whole = httpx.get(url := f"{address}/api/searches/{found['id']}/hits/1/audio").content
    answer, indices = httpx.get(url, headers={"Range": f"bytes={wanted}"}), range(len(whole))[span]
    assert (answer.status_code, answer.content) == (status, whole[span])
    if status == 206:
        assert answer.headers["content-range"] == f"bytes {indices[0]}-{indices[-1]}/{len(whole)}"


def test_a_client_that_sends_all_before_it_reads_gets_the_refusal(address):
    with pytest.raises(urllib.error.HTTPError) as refusal:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{address}/api/search", bytes(3 * LARGEST_UPLOAD)
        )
    assert (refusal.value.code, b"25 MB" in refusal.value.read()) == (413, True)


def test_types_do_not_come_from_the_system(address, monkeypatch):
    mimetypes.init()
    for suffix in (".js", ".css", ".html"):
        monkeypatch.setitem(mimetypes.types_map, suffix, "text/plain")
    types = [
        httpx.get(address + path).headers["content-type"]
        for path in ("/static/main.js", "/static/styles/base.css", "/")
    ]
    assert [own.partition(";")[0] for own in types] == ["text/javascript", "text/css", "text/html"]

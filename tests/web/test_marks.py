import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import melodyhmm
from melodyhmm.io.labels.marked import Mark, Marked
from melodyhmm.io.labels.marks import Edit
from melodyhmm.web.server import _marks_for
from tests.sounds import EXAMPLES, ROOT, TUNE, midi_bytes, write_wav
from tests.web.conftest import MARKUP_NAME, serving


def put(address, file, headers=None, **mark):
    body = {"new": {"start": 1, "end": 2, "label": "turn", "right": True} | mark}
    return httpx.put(f"{address}/api/file/marks", params={"file": str(file)}, json=body, headers=headers, timeout=60)


def test_marks_made_at_once_are_all_kept_and_the_collection_is_untouched(address, music, marks):
    before = sorted(music.rglob("*"))
    with ThreadPoolExecutor(8) as pool:
        assert all(
            r.is_success for r in pool.map(lambda n: put(address, music / MARKUP_NAME, label=f"=é {n}"), range(24))
        )
    stored = (marks / f"{MARKUP_NAME}.txt").read_text("utf-8").splitlines()
    assert {line.split("\t")[2] for line in stored} == {f"=é {n}" for n in range(24)}
    assert sorted(music.rglob("*")) == before


@pytest.mark.parametrize(
    "mark", [{"label": "a\n1\t2\tb"}, {"label": " "}, {"end": 0.5}, {"start": -1}, {"start": 99, "end": 100}]
)
def test_bad_marks_are_refused(address, music, mark):
    assert put(address, music / "other.mid", **mark).status_code == 400


def test_no_name_and_no_other_site_can_write(address, music, marks):
    outside = write_wav(music.parent / "outside.wav")
    for name in (outside, music / "../outside.wav", "../x", MARKUP_NAME):
        assert put(address, name).status_code == 404
        assert httpx.get(f"{address}/api/file/audio", params={"file": str(name)}).status_code == 404
    for headers in ({"Origin": "http://other.example"}, {"Host": "other.example"}):
        assert put(address, music / "other.mid", headers).status_code == 403
    assert not list(marks.parent.rglob("o*"))


def test_marks_inside_the_collection_are_refused(cli, music):
    assert "must lie apart" in cli("serve", f"collection={music}", f"marks={music / 'marks'}")[2]


def test_a_change_to_a_mark_that_another_tab_has_changed_is_refused(address, music):
    def change(old, new):
        given = {"file": str(music / "other.mid")}
        return httpx.put(f"{address}/api/file/marks", params=given, json={"old": old, "new": new}, timeout=60)

    mark = {"start": 1.0, "end": 2.0, "label": "fall", "right": True}
    renamed = mark | {"label": "rise"}
    change(None, mark)
    assert change(mark, renamed).json()["marks"] == [renamed]
    assert change(mark, mark | {"end": 2.05}).status_code == 409
    assert change(renamed, None).json()["marks"] == []


def test_the_marks_of_a_collection_that_has_moved_are_pointed_to(tmp_path, caplog):
    take = write_wav(tmp_path / "music/take.wav")
    before = _marks_for(take.parent, "auto")
    before.edit(take.parent, [take], {take: Edit(5, lambda _: Marked.of([Mark(1, 2, "turn", True)], []))})
    _marks_for(take.parent.rename(tmp_path / "songs"), "auto")
    assert f"marks={before.folder}" in caplog.text


def test_evaluate_reads_marks(tmp_path):
    for day in "12":
        write_wav(tmp_path / f"audio/{day}/take.wav")
    (tmp_path / "queries").mkdir()
    (tmp_path / "queries/air.mid").write_bytes(midi_bytes())
    with serving(tmp_path / "audio", tmp_path / "marks") as address:
        for day in "12":
            put(address, tmp_path / f"audio/{day}/take.wav", start=1, end=4.2, label="air")
    (tmp_path / "audio/2/take.wav").rename(tmp_path / "audio/2/renamed.wav")
    assert melodyhmm.evaluate(tmp_path, labels=tmp_path / "marks")["map"] == 1


def test_labelling_with_an_uploaded_classifier():
    classifier, clip = ROOT / "tests/fixtures/classifier-v3.safetensors", EXAMPLES / "new_clips/turn_cello.mp3"
    with serving(clip.parent) as address:
        given = {"file": str(clip), "name": "mine.safetensors"}
        found = httpx.post(
            f"{address}/api/file/label", params=given, content=classifier.read_bytes(), timeout=120
        ).json()
    assert found["segments"] == [s.to_dict() | {"query": "mine.safetensors"} for s in melodyhmm.label(classifier, clip)]


def test_each_recording_gets_its_own_labels_and_chance_hits_say_so(address):
    found = httpx.post(f"{address}/api/search", params={"notes": TUNE}, timeout=120).json()
    answer = httpx.get(f"{address}/api/searches/{found['id']}/download", params={"format": "audacity", "each": True})
    with zipfile.ZipFile(io.BytesIO(answer.content)) as archive:
        assert sorted(archive.namelist()) == [MARKUP_NAME.replace(".wav", ".txt"), "other.txt"]
        assert all(line.endswith("(no match)") for line in archive.read("other.txt").decode().splitlines())
    assert httpx.get(f"{address}/api/searches/{found['id']}/overlay?rank=1&rank=2").content.startswith(b"\x89PNG")

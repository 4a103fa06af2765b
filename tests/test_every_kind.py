"""A search of each kind, from end to end. ``make floors`` and ``make newest`` run it on other versions."""

import shutil
from pathlib import Path

import httpx
import pytest

import melodyhmm
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.output.annotations import EDITORS
from tests.learning.settings import BRIEF
from tests.sounds import EXAMPLES, TUNE, encode, midi_bytes, tone, write_wav
from tests.web.conftest import serving

ABC = "X:1\nT:Air\nL:1/8\nK:G\nG2ABd2c2|A2F2G4|"


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    write_wav((folder := tmp_path_factory.mktemp("music")) / "tune.wav")
    (folder / "tune.mid").write_bytes(midi_bytes())
    (folder / "tune.abc").write_text(ABC)
    shutil.copy(EXAMPLES / "music/ode_to_joy_flute.mp3", folder)
    return folder


@pytest.mark.parametrize("query", [TUNE, "tune.wav", "tune.mid", "tune.abc"])
def test_each_query_in_each_file(query, music):
    prefiltered = {"model.audio.prefilter.from_hours": 0.001}
    hits = melodyhmm.search(query if query == TUNE else music / query, music, top=3, **prefiltered)
    assert sorted(hit.file[-8:] for hit in hits) == ["tune.abc", "tune.mid", "tune.wav"]
    assert all(hit.samples()[0].any() for hit in hits)


@pytest.mark.parametrize(
    ("container", "codec"), [("wav", "pcm_s16le"), ("flac", "flac"), ("mp3", "libmp3lame"), ("ipod", "alac")]
)
def test_tags_that_are_not_valid_text(container, codec, tmp_path):
    data = encode(container, codec, tone(), title="Melodie")
    assert b"Melodie" in data
    (path := tmp_path / "tagged").write_bytes(data.replace(b"Melodie", b"M\xe9lodi\xff"))
    assert melodyhmm.search(TUNE, path)[0].start == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("model", ["vdhmm", "note_hmm", "rank_order"])
def test_the_other_models(model, music):
    assert melodyhmm.search(f"bpm=150 {TUNE}", music / "tune.wav", model=model)[0].start == pytest.approx(1, abs=0.45)


def test_a_report_from_a_cluster(music, cli):
    status, page, _ = cli(
        "search", f"query={TUNE}", f"collection={music}", "top=1", "format=html", "executor=dask", "workers=1"
    )
    assert (status, page.count("data:audio/mpeg"), page.count("data:image/png")) == (0, 1, 1)


def test_a_classifier(tmp_path):
    melodyhmm.train(EXAMPLES / "clips", folds=0, **BRIEF).save(saved := tmp_path / "saved.safetensors")
    assert [clip.label for clip in melodyhmm.load(saved).predict(EXAMPLES / "new_clips")] == [
        "mordent",
        "slide",
        "turn",
    ]
    assert melodyhmm.search(saved, EXAMPLES / "new_clips", top=1)[0].file.endswith(
        sorted((EXAMPLES / "new_clips").iterdir())[0].name
    )


@pytest.mark.parametrize("kind", EDITORS)
def test_labels_go_out_and_come_back(kind, music, cli):
    assert cli("label", f"query={TUNE}", f"collection={music / 'tune.mid'}", f"format={kind}", "output=labels/")[0] == 0
    assert [label.text for label in read_labels(next(Path("labels").iterdir())).labels] == [TUNE]


def test_the_web_api(music):
    with serving(music) as address:
        found = httpx.post(f"{address}/api/search", content=midi_bytes(), timeout=120).json()
        assert (
            httpx.get(f"{address}/api/searches/{found['id']}/hits/1/audio", headers={"Range": "bytes=0-3"}).text
            == "RIFF"
        )

"""Each export is read back by a library that did not write it."""

import csv
import io
import json
from pathlib import Path
from xml.etree import ElementTree

import pandas
import pytest
import textgrid

import melodyhmm
from melodyhmm.io.labels import read_regions
from melodyhmm.output.annotations import ANNOTATIONS, Region, Sheet, label_names
from tests.sounds import TUNE, midi_bytes, write_wav

TEXTS = ['say "a" <b>&amp; ü', "=1+1", "tab\there\n2\t3\tforged", "plain"]
SPANS = [(0.5, 2.0), (1.0, 3.25), (3.25, 4.0), (4.0, 4.5)]


def from_textgrid(path):
    return [(i.minTime, i.maxTime, i.mark) for tier in textgrid.TextGrid.fromFile(path) for i in tier if i.mark]


def from_eaf(path):
    root = ElementTree.parse(path).getroot()
    times = {slot.get("TIME_SLOT_ID"): int(slot.get("TIME_VALUE")) / 1000 for slot in root.iter("TIME_SLOT")}
    return [
        (times[a.get("TIME_SLOT_REF1")], times[a.get("TIME_SLOT_REF2")], a[0].text)
        for a in root.iter("ALIGNABLE_ANNOTATION")
    ]


def from_sonic(path):
    return [(t, t + d, label.lstrip("'")) for t, _, d, label in pandas.read_csv(path, header=None).to_numpy()]


def from_audacity(path):
    return list(map(tuple, pandas.read_csv(path, sep="\t", header=None, quoting=csv.QUOTE_NONE).to_numpy()))


READERS = {"textgrid": from_textgrid, "eaf": from_eaf, "sonic": from_sonic, "audacity": from_audacity}


@pytest.mark.parametrize("kind", READERS)
def test_overlaps_survive_and_text_stays_text(tmp_path, kind):
    regions = [Region("a.wav", *span, text, 0.5) for span, text in zip(SPANS, TEXTS, strict=True)]
    (path := tmp_path / "out").write_text(text := ANNOTATIONS[kind].write(Sheet("hits", regions, {"a.wav": 6})))
    spelled = [text.replace("\t", "\\t").replace("\n", "\\n") for text in TEXTS]
    assert sorted(READERS[kind](path)) == [(*span, text) for span, text in zip(SPANS, spelled, strict=True)]
    assert kind != "sonic" or ",=1+1" not in text


@pytest.mark.parametrize("kind", READERS)
def test_a_folder_gets_a_file_for_each_recording_which_train_reads(tmp_path, cli, kind):
    for name in ("a.wav", "day/a.wav"):
        write_wav(tmp_path / "music" / name)
    words = f"query={TUNE}", f"collection={tmp_path / 'music'}", f"format={kind}"
    assert cli("search", *words, "top=2", "output=hits/")[0] == cli("label", *words, "output=labels/")[0] == 0
    for name in (f"a{ANNOTATIONS[kind].suffix}", f"day/a{ANNOTATIONS[kind].suffix}"):
        ((start, end, text),) = READERS[kind](Path("hits", name))
        assert (start, end, text[:-1]) == (pytest.approx(1, abs=0.05), pytest.approx(4.2, abs=0.05), f"{TUNE} #")
        assert [row.cells["label"] for row in read_regions(Path("labels", name))] == [TUNE]


def test_labels_beside_a_recording_are_never_replaced(tmp_path, cli):
    write_wav(tmp_path / "music/a.wav").with_suffix(".txt").write_text("1\t2\tmine\n")
    cli(
        "search", f"query={TUNE}", f"collection={tmp_path / 'music'}", "format=audacity", f"output={tmp_path / 'music'}"
    )
    assert (tmp_path / "music/a.txt").read_text() == "1\t2\tmine\n"
    assert TUNE in (tmp_path / "music/a.melodyhmm.txt").read_text()


def test_recordings_of_one_stem_keep_their_suffixes(tmp_path):
    names = label_names([str(tmp_path / name) for name in ("a.wav", "A.mp3", "b.f0.csv")], tmp_path, ".txt")
    assert list(map(str, names.values())) == ["a.wav.txt", "A.mp3.txt", "b.txt"]


def test_frames_slices_and_notebooks(tmp_path, cli):
    (path := tmp_path / "<i>.mid").write_bytes(midi_bytes())
    hits = melodyhmm.search([TUNE, "C4 F4 D4 B4"], path, top=1)
    assert hits.to_dataframe().to_dict("records")[0]["notes"] == hits.to_dict()["hits"][0]["notes"]
    assert list(hits[:0].to_dataframe()) == list(hits.to_dict()["hits"][0])
    assert (type(hits[1:]), hits[1:].queries, hits.queries[0]) == (melodyhmm.Hits, ["C4 F4 D4 B4"], TUNE)
    table = hits._repr_html_()
    assert (table.count("<audio"), "<i>" in table) == (2, False)
    segments = melodyhmm.label(TUNE, path)
    assert segments.to_dataframe().to_dict("records") == json.loads(json.dumps(segments.to_dict()))["segments"] != []
    assert segments._repr_html_().count("<audio") == 1
    rows = list(
        csv.DictReader(io.StringIO(cli("search", f"query={TUNE}", f"collection={path}", "top=1", "format=notes")[1]))
    )
    assert [(row["note"], row["cents"]) for row in rows] == [(str(number), "0") for number in range(1, 9)]

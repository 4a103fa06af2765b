"""Each export is read back by a library that did not write it."""

import csv
import io
import json
import shutil
import subprocess
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import pandas
import pytest
import textgrid
from hypothesis import given, settings
from hypothesis import strategies as st

import melodyhmm
from melodyhmm.cli.terminal import emit
from melodyhmm.io.escaping import escape_sonic
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import class_name
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.output.annotations import EDITORS, Sheet, label_names
from melodyhmm.output.text import as_csv
from melodyhmm.spans import Annotation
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


def sonic_cells(line):
    """Splits by Sonic Visualiser's rules: either quotation mark opens a cell, and a backslash keeps what follows it."""
    cells, quote, is_new, letters = [""], None, True, iter(line)
    for letter in letters:
        if letter == "\\":
            cells[-1] += next(letters, "")
        elif letter == quote:
            quote = None
        elif letter in "'\"" and is_new:
            quote = letter
        elif letter == "," and not quote:
            cells.append("")
            is_new = True
            continue
        else:
            cells[-1] += letter
        is_new = False
    return cells


def from_sonic(path):
    header, *rows = map(sonic_cells, path.read_text("utf-8-sig").split("\n")[:-1])
    assert header == ["time", "value", "duration", "label"]
    return [(float(time), round(float(time) + float(length), 3), label) for time, _, length, label in rows]


def from_audacity(path):
    table = pandas.read_csv(path, sep="\t", header=None, quoting=csv.QUOTE_NONE, dtype=str, keep_default_na=False)
    return [(float(start), float(end), label) for start, end, label in table.to_numpy()]


READERS = {"textgrid": from_textgrid, "eaf": from_eaf, "sonic": from_sonic, "audacity": from_audacity}


@pytest.mark.parametrize("kind", READERS)
def test_overlaps_survive_and_text_stays_text(tmp_path, kind):
    regions = [Annotation("a.wav", *span, text, 0.5) for span, text in zip(SPANS, TEXTS, strict=True)]
    (path := tmp_path / "out").write_text(text := EDITORS[kind].write(Sheet("hits", regions, {"a.wav": 6})))
    spelled = [text.replace("\t", "\\t").replace("\n", "\\n") for text in TEXTS]
    assert sorted(READERS[kind](path)) == [(*span, text) for span, text in zip(SPANS, spelled, strict=True)]
    assert kind != "sonic" or ",=1+1" not in text


@pytest.mark.parametrize("kind", READERS)
def test_a_folder_gets_a_file_for_each_recording_which_train_reads(tmp_path, cli, kind):
    for name in ("a.wav", "day/a.wav"):
        write_wav(tmp_path / "music" / name)
    words = f"query={TUNE}", f"collection={tmp_path / 'music'}", f"format={kind}"
    assert cli("search", *words, "top=2", "output=hits/")[0] == cli("label", *words, "output=labels/")[0] == 0
    for name in (f"a{EDITORS[kind].suffix}", f"day/a{EDITORS[kind].suffix}"):
        ((start, end, text),) = READERS[kind](Path("hits", name))
        assert (start, end, text[:-1]) == (pytest.approx(1, abs=0.05), pytest.approx(4.2, abs=0.05), f"{TUNE} #")
        assert [label.text for label in read_labels(Path("labels", name)).labels] == [TUNE]


PIECES = [
    *"\"',;|\\#=+-@ !<>&[]12.:é音\u202b\ufeff\n\t",
    "item [2]",
    "label",
    "start",
    "0.5",
    "nan",
    "text = ",
    "<exists>",
]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).map(class_name).filter(bool)
STRETCHES = st.lists(st.tuples(st.integers(0, 20_000), st.integers(1, 3000), NAMES), min_size=1, max_size=6)


def exported(folder, kind, stretches):
    """Gives the file, and its starts, ends and names in order."""
    rows = sorted((start / 1000, (start + length) / 1000, name) for start, length, name in stretches)
    regions = [Annotation("take.wav", *row, 0.5, "all") for row in rows]
    path = folder / f"take{EDITORS[kind].suffix}"
    emit(EDITORS[kind].write(Sheet("labels", regions, {"take.wav": 30})), str(path), kind)
    return path, rows


@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=150)
@given(STRETCHES)
def test_any_names_and_times_come_back(tmp_path_factory, kind, stretches):
    path, rows = exported(tmp_path_factory.mktemp("export"), kind, stretches)
    (file,) = find_labels(path.parent, [path.with_name("take.wav")]).values()
    assert sorted((label.start, round(label.end, 6), label.text) for label in file.labels) == rows
    if kind != "textgrid":  # that library stumbles over such names; Praat itself is the next test's reader
        assert sorted(READERS[kind](path)) == rows


PRAAT_SCRIPT = """
Read from file: "take.TextGrid"
tiers = Get number of tiers
for tier to tiers
    intervals = Get number of intervals: tier
    for interval to intervals
        start = Get start time of interval: tier, interval
        end = Get end time of interval: tier, interval
        text$ = Get label of interval: tier, interval
        appendInfoLine: start, tab$, end, tab$, text$
    endfor
endfor
Save as text file: "long.TextGrid"
Save as short text file: "short.TextGrid"
"""


@pytest.mark.skipif(not shutil.which("praat_nogui"), reason="Praat is not installed")
@settings(max_examples=25)
@given(STRETCHES)
def test_praat_reads_our_textgrids_and_we_read_what_it_saves(tmp_path_factory, stretches):
    path, rows = exported(tmp_path_factory.mktemp("export"), "textgrid", stretches)
    (script := path.with_name("read.praat")).write_text(PRAAT_SCRIPT)
    lines = subprocess.check_output(["praat_nogui", "--run", "--no-pref-files", script], encoding="utf-8").split("\n")
    cells = (line.split("\t") for line in lines if line)
    assert sorted((float(start), float(end), text) for start, end, text in cells if text) == rows
    for name in ("long.TextGrid", "short.TextGrid"):
        assert sorted(label[2:] for label in read_labels(path.with_name(name)).labels) == rows


@given(NAMES)
def test_a_spreadsheet_runs_no_name_and_our_tables_give_it_back(tmp_path_factory, name):
    (path := tmp_path_factory.mktemp("table") / "take.csv").write_text(
        as_csv([("start", "end", "label"), (1, 2, name)])
    )
    assert read_labels(path).labels[0].text == name
    for text, delimiter in product([path.read_text(), f"1,0,1,{escape_sonic(name)}"], ",;"):
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_what_xml_forbids_is_spelled_out(tmp_path):
    assert from_eaf(exported(tmp_path, "eaf", [(0, 1000, "a\uffffb")])[0]) == [(0, 1, "a\\uffffb")]


@pytest.mark.parametrize(("output", "file"), [("labels/", "labels/day 1/é.eaf"), ("../music/day 1/one.eaf",) * 2])
def test_elan_finds_the_recording_from_where_its_file_is(tmp_path, cli, output, file):
    recording = write_wav(tmp_path / "music/day 1/é.wav")
    assert cli("label", f"query={TUNE}", "collection=../music", "format=eaf", f"output={output}")[0] == 0
    medium = ElementTree.parse(file).find("HEADER/MEDIA_DESCRIPTOR")
    assert medium.get("RELATIVE_MEDIA_URL").startswith(("./", "../"))
    assert (Path(file).parent / medium.get("RELATIVE_MEDIA_URL")).samefile(recording)
    assert Path(medium.get("MEDIA_URL").removeprefix("file://")).samefile(recording)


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

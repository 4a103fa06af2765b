import unicodedata

import pytest
from praatio import textgrid
from pympi.Elan import Eaf

from melodyhmm.errors import FileError
from melodyhmm.io.labels import LabelFiles, read_regions

REGIONS = [(0.5, 1.25, "montée"), (1.25, 3.0, 'a "turn", slow')]
APART = [(start, end, unicodedata.normalize("NFD", label)) for start, end, label in REGIONS]


def read(path, tier=None):
    assert LabelFiles(path.parent).of(path.with_suffix(".wav")) == path
    return [(*row.span(), row.cells["label"]) for row in read_regions(path, tier)]


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".txt", '0.5\t1.25\tmonte\u0301e\n\\\t100\t200\n1.25\t3\ta "turn", slow\n'),
        (".txt", '0.500\t1\t0.750\tmontée\r\n1.250\t2\t1.750\ta "turn", slow\r\n'),
        (".csv", '0.5,1,0.75,montée\n1.25,2,1.75,"a ""turn"", slow"\n'),
        (".CSV", 'TIME,VALUE,DURATION,LABEL\n0.5,1,0.75,montée\n1.25,2,1.75,"a ""turn"", slow"\n'),
        (".csv", '\ufeffLabel;Start;End\nmontée;0,5;1,25\n;;\n"a ""turn"", slow";1,25;3\n'),
        (".txt", '"0.5"\t"1.25"\t"montée"\n"1.25"\t"3"\t"a ""turn"", slow"\n'),
        (".csv", '0.5,1.25,montée\n1.25,3,"a ""turn"", slow"\n'),
    ],
)
def test_audacity_sonic_visualiser_and_spreadsheets(suffix, text, tmp_path):
    (path := tmp_path / f"take{suffix}").write_bytes(text.encode())
    assert read(path) == REGIONS


def test_an_audacity_label_that_is_a_number_is_no_duration(tmp_path):
    (path := tmp_path / "take.txt").write_text("1\t2\t7\n3\t4\t8 b\n")
    assert read(path) == [(1, 2, "7"), (3, 4, "8 b")]


def write_textgrid(path, form, **tiers):
    grid = textgrid.Textgrid()
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, 4))
    grid.addTier(textgrid.PointTier("beats", [(1.0, "x")], 0, 4))
    grid.save(str(path), form, includeBlankSpaces=True)


def write_elan(path, _, **tiers):
    document = Eaf()
    for name, entries in tiers.items():
        document.add_tier(name)
        for start, end, label in entries:
            document.add_annotation(name, round(1000 * start), round(1000 * end), label)
    document.to_file(str(path))


@pytest.mark.parametrize(
    ("name", "write", "form"),
    [
        ("a.TextGrid", write_textgrid, "long_textgrid"),
        ("a.textgrid", write_textgrid, "short_textgrid"),
        ("a.eaf", write_elan, ""),
    ],
)
def test_praat_and_elan_with_their_tiers(name, write, form, tmp_path):
    write(path := tmp_path / name, form, figures=APART)
    assert read(path) == REGIONS
    lines = path.read_text().split("\n")
    assert all(
        word in "".join(lines[row.line - 1 :][:2])
        for row, word in zip(read_regions(path), ("monte", "slow"), strict=True)
    )
    write(path := tmp_path / f"b{name}", form, words=[(0, 1, "la")], figures=APART)
    assert read(path, "figures") == REGIONS
    for tier, message in ((None, "choose with tier= from words, figures"), ("figure", "did you mean figures")):
        with pytest.raises(FileError, match=message):
            read(path, tier)


def test_praat_saves_accents_in_utf_16(tmp_path):
    write_textgrid(path := tmp_path / "a.TextGrid", "long_textgrid", figures=REGIONS)
    path.write_bytes(path.read_text().encode("utf-16"))
    assert read(path) == REGIONS


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.TextGrid", "words", "not a TextGrid"),
        ("a.eaf", "<a/>", "not a file that ELAN saved"),
        ("a.eaf", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.csv", "1,2,a\n#DIV/0!,3,b\n", "line 2: start is '#DIV/0!'"),
        ("a.txt", "1\t2\ta\n1\xa0204,5\t1\xa0205,5\tb\n", "line 2: start is '1.+204,5'"),
        ("a.csv", "1,2,a\n2,x,b\n", "line 2: end is 'x'"),
        ("a.csv", "1,2,a\n3,5,4,5,b\n", "line 2: a row must have"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=message):
        read(tmp_path / name)


def test_lyrics_and_tables_of_numbers_are_no_labels(tmp_path):
    (tmp_path / "a.txt").write_text("la, la, la\n")
    (tmp_path / "a.csv").write_text("time,hz,confidence\n0.0,440,0.9\n0.1,441,0.8\n")
    assert LabelFiles(tmp_path).of(tmp_path / "a.wav") is None


def test_labels_in_a_folder_of_their_own(tmp_path):
    for name in ("labels/2019/a.txt", "labels/b.wav.txt", "music/c.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("1\t2\tx\n")
    files = LabelFiles(tmp_path / "music", tmp_path / "labels")
    found = [files.of(tmp_path / "music" / name) for name in ("2019/a.f0.csv", "2019/b.wav", "c.mp3", "d.wav")]
    assert [path and path.name for path in found] == ["a.txt", "b.wav.txt", "c.txt", None]

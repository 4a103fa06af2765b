import unicodedata

import pytest
from praatio import textgrid
from pympi.Elan import Eaf

from melodyhmm.errors import FileError
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import stretches
from melodyhmm.io.labels.reading import read_labels

REGIONS = [(0.5, 1.25, "montée"), (1.25, 3.0, 'a "turn", slow')]
APART = [(start, end, unicodedata.normalize("NFD", label)) for start, end, label in REGIONS]


def read(path, tier=None):
    recording = path.with_suffix(".wav")
    file = find_labels(path.parent, [recording], tier=tier)[recording]
    assert file.path == path
    return [(round(label.start, 9), round(label.end, 9), label.text) for label in stretches(file.labels)]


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
        (".txt", '0,5 1,25 montée\n1,25  3\ta "turn", slow\n'),
        (".lab", '5e-1 1.25 montée\n1.25 3 a "turn", slow\n'),
        (".lab", '5000000 12500000 montée\n12500000 30000000 a "turn", slow\n'),
        (".csv", 'start,end,label\n0:00.5,0:01.25,montée\n0:00:01.25,0:03,"a ""turn"", slow"\n'),
        (".tsv", 'Start (ms)\tDuration (ms)\tFigure\n500\t750\tmontée\n1250\t1750\ta "turn", slow\n'),
        (".csv", 'My take\n\nonset_s,offset_s,gesture,file\n.5,1.25,montée,x\n1.25,3,"a ""turn"", slow",x\n'),
        (
            ".csv",
            'file,start,end,label\nb.wav,0,1,x\nm/take.wav,.5,1.25,montée\nm/take.wav,1.25,3,"a ""turn"", slow"\n',
        ),
        (".csv", '0.5,1.25,0.75,montée\n1.25,3,1.75,"a ""turn"", slow"\n'),
        (".txt", '0:00.5 - 0:01.25 montée\n0:01.25-0:03 a "turn", slow\n'),
        (".csv", '0,1,2\n0.5,1.25,montée\n1.25,3,"a ""turn"", slow"\n'),
        # Sonic Visualiser's boxes and notes
        (".csv", '0.500000000,1.250000000,200,900,montée\n1.250000000,3.000000000,0.1,0.5,"a ""turn"", slow"\n'),
        (".csv", 'START,END,EXTENT START,EXTENT END,LABEL\n0.5,1.25,2,9,montée\n1.25,3,2,9,"a ""turn"", slow"\n'),
        (".csv", '0.500000000,261.6,0.750000000,0.8,montée\n1.250000000,2,1.750000000,0.8,"a ""turn"", slow"\n'),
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
        for row, word in zip(read_labels(path).labels, ("monte", "slow"), strict=True)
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
        ("a.txt", "0.8\t2.4\t0.9\trise\n3.2\t4.8\t0.7\tfall\n", "not clear what each column is"),
        ("a.txt", "1\t2\trise\t0.9\n", "line 1: a row must have"),
        ("a.csv", "1,440,a\n2,392,b\n3,440,c\n", "not clear what each column is"),
        ("a.csv", "rise,1,2\nfall,3,4\n", "first column is not times"),
        ("a.csv", "Anfang;Ende;Figur\n1;2;a\n", "line 1 names no column of times"),
        ("a.csv", "Start in minutes,End in minutes,Label\n1,2,a\n", "line 1 names no column of times"),
        ("a.csv", "start,end,label\n0.5s,1s,a\n", "line 2: start is '0.5s'"),
        ("a.csv", "start,end,label\n0 days 00:00:01,0 days 00:00:02,a\n", "line 2: start is '0 days"),
        ("a.csv", "start,end,who,what\n1,2,a,b\n", "choose with tier= from who, what"),
        ("a.csv", "file,start,end,label\nb.wav,1,2,a\nc.wav,1,2,a\n", "labels of 2 recordings"),
        ("a.TextGrid", "ooBinaryFile\x08TextGrid", "Save as text file"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "start,end,label\n1,2,1\n3,4,2\n"),
        ("a.csv", "1,2,1\n3,4,2\n"),
        ("a.csv", "1.000000000,5,1.000000000,1\n3.000000000,5,1.000000000,2\n"),
        ("a.csv", "name,start_seconds,stop_seconds,channel\n1,1,2,-1\n2,3,4,-1\nunused,nan,nan,-1\nother,,,-1\n"),
        ("a.csv", "from,to,start,offset,end,label,annotation\n7,8,1,9,2,1,x\n7,8,3,9,4,2,x\n"),
        ("a.csv", "time,duration,label,offset,recording,tier\n1,1,1,9,good,gold\n3,1,2,9,noisy,silver\n"),
        ("a.csv", "start,end,label,file\n1,2,1,A.wav\n3,4,2,\n5,6,3,b.wav\n7,8,4,\n"),
        ("a.csv", "call start ms,call duration ms,call type\n1000,1000,1\n3000,1000,2\n"),
        ("a.txt", '"start" "end" "label"\n"1" 1 2 "1"\n"2" 3 4 "2"\n'),
        ("a.txt", "# time in seconds\n1 2 1\n3 4 2\n"),
        ("a.lab", "1 2 1\n3 4 2\n"),
    ],
)
def test_classes_may_be_numbers(name, text, tmp_path, caplog):
    (tmp_path / name).write_text(text)
    assert read(tmp_path / name) == [(1, 2, "1"), (3, 4, "2")]
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "head", "row"),
    [
        ("a.txt", "", "{}\t{}\t{}"),
        ("a.csv", "", "{0}.000000000,0,1.000000000,{2}"),
        ("a.csv", "start,end,label\n", "{},{},{}"),
    ],
)
def test_a_quotation_mark_swallows_no_rows(name, head, row, tmp_path):
    rows = [(1, 2, '"open'), (3, 4, "plain"), (5, 6, 'shut"'), (7, 8, '"so" called'), (9, 10, '"last')]
    (tmp_path / name).write_text(head + "".join(row.format(*cells) + "\n" for cells in rows))
    assert read(tmp_path / name) == rows


def test_columns_that_are_only_guessed_are_said(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text("0.84,0.989,1.96,rise\n3.15,0.981,1.82,fall\n")
    assert read(path) == [(0.84, 2.8, "rise"), (3.15, 4.97, "fall")]
    assert "taken as start, value, duration, label" in caplog.text


def test_a_column_of_labels_that_is_only_likely_is_said(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text("start,end,class_id,comment\n1,2,7,unsure\n")
    assert read(path) == [(1, 2, "7")]
    assert "'class_id' is taken as the labels" in caplog.text


def test_raven_lists_each_view_and_counts_on_through_several_files(tmp_path):
    header = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tSpecies\tCall\n"
    rows = [(1, 5, 6, "z.wav", 5, "wren", "x"), (2, 61, 62.5, "a.wav", 1, "finch", "y")]
    lines = (
        "\t".join(map(str, (number, view, 1, *rest))) + "\n"
        for number, *rest in rows
        for view in ("Waveform 1", "Spectrogram 1")
    )
    (path := tmp_path / "a.txt").write_text(header + "".join(lines))
    assert (read(path), read(path, "Call")) == ([(1, 2.5, "finch")], [(1, 2.5, "y")])


def short_textgrid(*tiers):
    text = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n-1\n4\n<exists>\n{len(tiers)} ! 7 tiers\n'
    for name, rows in tiers:
        text += f'"IntervalTier"\n"{name}"\n-1\n4\n{len(rows)}\n' + "".join(
            '{}\n{}\n"{}"\n'.format(*row) for row in rows
        )
    return text.rstrip()


def test_a_textgrids_signs_exponents_code_page_and_last_line(tmp_path, caplog):
    rows = [(-1, -0.7, "before"), (-0.7, "6.25e-05", "é"), ("6.25e-05", 1, "item [2]"), (1, "4E0", "two\nlines")]
    (path := tmp_path / "a.TextGrid").write_bytes(short_textgrid(("figures", rows)).encode("latin-1"))
    assert read(path) == [(0, 6.25e-05, "é"), (6.25e-05, 1, "item [2]"), (1, 4, "two lines")]
    assert "it ends at -0.7 s" in caplog.text and "it starts at -0.7 s" in caplog.text


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_textgrid_that_is_cut_anywhere_is_refused(form, tmp_path):
    write_textgrid(path := tmp_path / "a.TextGrid", form, figures=[(0, 1, "rise"), (1, 2, "fall")])
    text = path.read_text().rstrip()
    for length in range(1, len(text), 3):
        path.write_text(text[:length])
        with pytest.raises(FileError):
            read_labels(path)


def test_tiers_of_one_name_are_chosen_by_number(tmp_path):
    (path := tmp_path / "a.TextGrid").write_text(short_textgrid(("x", [(0, 1, "a")]), ("x", [(0, 2, "b")])))
    assert read(path, "2") == [(0, 2, "b")]
    with pytest.raises(FileError, match="tier=1 or tier=2"):
        read(path, "x")


def test_elan_adds_its_own_mediums_origin_and_shares_out_subdivisions(tmp_path, caplog):
    def aligned(number, first, last, text):
        slots = f'TIME_SLOT_REF1="{first}" TIME_SLOT_REF2="{last}"'
        return annotation("ALIGNABLE", number, slots, text)

    def referring(number, parent, text, after=""):
        return annotation("REF", number, f'ANNOTATION_REF="{parent}" PREVIOUS_ANNOTATION="{after}"', text)

    def annotation(kind, number, attributes, text):
        value = f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>"
        inner = f'<{kind}_ANNOTATION ANNOTATION_ID="{number}" {attributes}>{value}</{kind}_ANNOTATION>'
        return f"<ANNOTATION>{inner}</ANNOTATION>"

    (path := tmp_path / "a.eaf").write_text(f"""<ANNOTATION_DOCUMENT><HEADER>
        <MEDIA_DESCRIPTOR MEDIA_URL="file:///other.wav" MIME_TYPE="audio/x-wav" TIME_ORIGIN="90000"/>
        <MEDIA_DESCRIPTOR MEDIA_URL="file:///a.wav" MIME_TYPE="audio/x-wav" TIME_ORIGIN="5000"/></HEADER>
        <TIME_ORDER><TIME_SLOT TIME_SLOT_ID="s" TIME_VALUE="1000"/><TIME_SLOT TIME_SLOT_ID="m"/>
        <TIME_SLOT TIME_SLOT_ID="e" TIME_VALUE="5000"/><TIME_SLOT TIME_SLOT_ID="never"/></TIME_ORDER>
        <TIER TIER_ID="notes" PARENT_REF="halves">{referring(5, 3, "second", 4)}{referring(4, 3, "first")}</TIER>
        <TIER TIER_ID="halves" PARENT_REF="phrases">{aligned(2, "s", "m", "one")}{aligned(3, "m", "e", "two")}</TIER>
        <TIER TIER_ID="phrases">{aligned(1, "s", "e", "verse")}</TIER>
        <TIER TIER_ID="loose">{aligned(6, "e", "never", "lost")}</TIER></ANNOTATION_DOCUMENT>""")
    assert read(path, "phrases") == [(6, 10, "verse")]
    assert not caplog.text
    assert read(path, "halves") == [(6, 8, "one"), (8, 10, "two")]
    assert sorted(read(path, "notes")) == [(8, 9, "first"), (9, 10, "second")]
    assert caplog.text.count("equal shares") == 2
    with pytest.raises(FileError, match="line 9: the annotation has no time"):
        read(path, "loose")

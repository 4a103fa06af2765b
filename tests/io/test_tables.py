import pytest

from melodyhmm import InputError
from melodyhmm.io.tables import read_labels, read_table

TABLE = "query,file,start,end\nq1,é.wav,1.5,2.25\n"


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "QUERY;File;Start;End\r\n\r\nq1;é.wav;1,5;2,25\r\n;;;\r\n",
        'sep=,\nMy set\nend, start, file, query,\n"2,25", 1.5, é.wav, q1,\n',
        TABLE.replace(",", "\t"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    (path := tmp_path / "truth.csv").write_bytes(text.encode("utf-16"))
    (row,) = read_table(path, ("query", "file"))
    assert (row.cells["query"], row.cells["file"], row.span()) == ("q1", "é.wav", (1.5, 2.25))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.encode("cp1252"), "line 2 is not Unicode"),
        (TABLE.replace(".5", ",5").encode(), "line 2: more cells"),
        (TABLE.replace("1.5", "nan").encode(), "line 2: start is 'nan'"),
        (TABLE.replace("1.5", "3").encode(), "not after the start"),
        (b"a,b\n1,2\n", "no header"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, data, message):
    (path := tmp_path / "truth.csv").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_table(path, ("query", "file"))[0].span()


def test_audacity_labels(tmp_path):
    (path := tmp_path / "a.txt").write_text("1,5\t2.0\tmy tune\n\\\t100.0\t900.0\n")
    assert [(row.span(), row.cells["label"]) for row in read_labels(path)] == [((1.5, 2.0), "my tune")]

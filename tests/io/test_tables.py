import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.tables import read_table, split_lines

TABLE = "query,file,start,end\nq1,é.wav,1.5,2.25\n"


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "QUERY;File;Start;End\r\n\r\nq1;é.wav;1,5;2,25\r\n;;;\r\n",
        'sep=,\nMy set\nend, start, file, query,\n"2,25", 1.5, é.wav, q1,\n',
        TABLE.replace(",", "\t"),
        'query,remark,file,start,end\nq1,"on two\nlines, ""so""",é.wav,0:01.5,0:00:02.25\n',
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    (path := tmp_path / "truth.csv").write_bytes(text.encode("utf-16"))
    (row,) = read_table(path, ("query", "file"))
    assert (row.cells["query"], row.cells["file"], row.span()) == ("q1", "é.wav", (1.5, 2.25))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.replace("1.5", "-1").encode(), "before the recording's"),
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


def test_a_code_page_is_read_with_a_warning(tmp_path, caplog):
    (path := tmp_path / "truth.csv").write_bytes(TABLE.encode("cp1252"))
    assert read_table(path, ("query", "file"))[0].cells["file"] == "é.wav"
    assert "truth.csv: it is not Unicode" in caplog.text


@given(st.lists(st.lists(st.text(" ab1,;\"'", min_size=1).map(str.strip).filter(bool), min_size=1), min_size=1))
def test_cells_are_split_as_the_csv_module_wrote_them(rows):
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(rows)
    assert [line.cells for line in split_lines(buffer.getvalue().split("\n"), ",")] == rows

"""The API's figures, its undo and redo, and bringing labels in."""

import io
import os
import zipfile

import pytest

from melodyhmm.workbench.figures import KEYS
from tests.sounds import PITCHES, ROOT, TUNE
from tests.web.conftest import calling, with_refrain, write_midi

LONG_TUNE = PITCHES * 4  # 12.8 s


@pytest.fixture
def music(tmp_path):
    write_midi(tmp_path / "music/a.mid", LONG_TUNE)
    write_midi(tmp_path / "music/day2/b.mid", LONG_TUNE[1:])
    return tmp_path / "music"


@pytest.fixture
def client(music, tmp_path):
    with calling(music, tmp_path / "marks") as own:
        yield own


def add(client, *rows):
    changes = [
        {"file": str(file), "new": {"start": start, "end": start + 1, "label": label, "right": True}}
        for file, start, label in rows
    ]
    return client.patch("marks", json={"changes": changes})


def labelled(client):
    rows = client.get("occurrences").json()["occurrences"]
    return [(row["file"][-5:], row["start"], row["label"]) for row in rows]


def figures(client, *fields):
    return [tuple(figure[name] for name in fields) for figure in client.get("figures").json()["figures"]]


def everything(client, music):
    marks = [client.get("file/marks", params={"file": str(path)}).json() for path in sorted(music.rglob("*.mid"))]
    return marks, figures(client, "name", "colour", "key", "marks")


def test_each_figure_has_its_own_colour_and_key_and_keeps_them(client, music, tmp_path):
    for name in ("turn", "=fall", "rise"):
        add(client, (music / "a.mid", 1, name))
    before = figures(client, "name", "key", "colour")
    assert [row[:2] for row in before] == [("turn", "1"), ("=fall", "2"), ("rise", "3")]
    assert len({colour for *_, colour in before}) == 3
    client.patch("figure", params={"figure": "rise"}, json={"key": "1", "colour": "#ABCDEF"})
    with calling(music, tmp_path / "marks") as restarted:
        assert figures(restarted, "key", "colour") == [("3", before[0][2]), ("2", before[1][2]), ("1", "#abcdef")]


def test_no_figure_can_take_a_key_of_the_page():
    commands = (ROOT / "melodyhmm/web/static/desk/keys.js").read_text("utf-8").splitlines()
    letters = {line.strip()[0] for line in commands if line.strip()[1:2] == ":"}
    assert len(letters) > 10
    assert not letters & set(KEYS)


def test_every_action_is_one_step_to_undo_and_to_redo(client, music):
    a, b = music / "a.mid", music / "day2/b.mid"
    (music / "a.txt").write_text("8\t9\tslide\n")
    actions = [
        lambda: add(client, (a, 1, "turn"), (b, 1, "turn"), (a, 3, "fall"), (a, 1.1, "fall")),
        lambda: client.post("figures", json={"name": "empty"}),
        lambda: client.put("file/complete", params={"file": str(a)}, json={"start": 0, "end": 5}),
        lambda: client.put("file/complete", params={"file": str(a)}, json={"start": 2, "end": 3, "complete": False}),
        lambda: client.patch("figure", params={"figure": "turn"}, json={"name": "gruppetto", "key": "g"}),
        lambda: client.post("marks/import"),
        lambda: client.patch("figure", params={"figure": "fall"}, json={"name": "gruppetto"}),
        lambda: client.delete("figure", params={"figure": "slide"}),
    ]
    states = [everything(client, music)]
    for action in actions:
        assert action().is_success
        states.append(everything(client, music))
        assert states[-1] != states[-2]
    assert labelled(client) == [("a.mid", 1, "gruppetto"), ("a.mid", 3, "gruppetto"), ("b.mid", 1, "gruppetto")]
    assert figures(client, "name", "key") == [("gruppetto", "g"), ("empty", "3")]
    for route, expected in (("undo", states[-2::-1]), ("redo", states[1:])):
        for state in expected:
            assert client.post(route).is_success
            assert everything(client, music) == state
        assert f"nothing to {route}" in client.post(route).json()["error"]


def test_undo_keeps_what_another_program_has_added_since(client, music, tmp_path):
    add(client, (music / "a.mid", 1, "turn"))
    with (tmp_path / "marks/a.mid.txt").open("a") as file:
        file.write("5\t6\ttheirs\n")
    client.post("undo")
    assert labelled(client) == [("a.mid", 5, "theirs")]
    assert figures(client, "name") == [("theirs",)]


def test_undo_finds_a_renamed_recording_and_waits_for_one_that_is_away(client, music, tmp_path):
    a, b = music / "a.mid", music / "day2/b.mid"
    add(client, (a, 1, "turn"))
    client.delete("figure", params={"figure": "turn"})
    away = a.rename(tmp_path / "away.mid")
    b.rename(a)
    while client.get("status").json()["files"] != 1:
        pass
    assert "put it back" in client.post("undo").json()["error"]
    away.rename(b)
    while client.get("status").json()["files"] != 2:
        pass
    client.post("undo")
    assert labelled(client) == [("b.mid", 1, "turn")]


def test_a_folder_of_format_1_keeps_its_keys_and_an_editors_decimals_do_no_harm(music, tmp_path):
    (marks := tmp_path / "marks").mkdir()
    (marks / "melodyhmm-marks.json").write_text('{"version": 1}')
    (marks / "a.mid.txt").write_text("1\t2\tA\n3.234567\t4.345678\tB\n")
    with calling(music, marks) as client:
        old = {"start": 1, "end": 2, "label": "A", "right": True}
        client.patch("marks", json={"changes": [{"file": str(music / "a.mid"), "old": old}]})
        assert figures(client, "name", "key") == [("A", "1"), ("B", "2")]
        (marks / "a.mid.txt").write_text("3.234567\t4.345678\tB\n")
        client.patch("figure", params={"figure": "B"}, json={"name": "C"})
        client.post("undo")
        assert labelled(client) == [("a.mid", 3.235, "B")]


def test_a_spoilt_file_of_marks_stops_only_what_needs_it(client, music, tmp_path):
    add(client, (music / "a.mid", 1, "turn"))
    spoilt = tmp_path / "marks/a.mid.txt"
    spoilt.write_text(text := "1\t2\tturn\nabc def\n")
    assert add(client, (music / "day2/b.mid", 1, "turn")).is_success
    assert client.get("files").is_success
    assert "a.mid.txt: line 2" in client.get("figures").json()["problems"][0]
    refused = [
        add(client, (music / "a.mid", 5, "turn")),
        client.delete("figure", params={"figure": "turn"}),
        client.post("teaching"),
        client.get("download"),
    ]
    assert all("a.mid.txt: line 2" in answer.json()["error"] for answer in refused)
    assert spoilt.read_text() == text


def test_renaming_says_how_many_marks_it_could_not_reach(client, music, tmp_path):
    add(client, (music / "a.mid", 1, "turn"), (music / "day2/b.mid", 1, "turn"))
    with calling(music, tmp_path / "marks", ["exclude=day2"]) as part:
        assert part.patch("figure", params={"figure": "turn"}, json={"name": "new"}).json()["not_served"] == 1


def test_a_books_labels_are_left_out(music, tmp_path):
    (music / "book.abc").write_text("X:1\nK:G\nGABd cAFG|GABd\n\nX:2\nK:C\nCGEB DFBE|CGEB\n")
    for name in ("book.txt", "a.txt"):
        (music / name).write_text("0.5\t1\tturn\n")
    with calling(music, tmp_path / "marks") as client:
        assert "several tunes" in client.post("marks/import").json()["warnings"][0]
        assert labelled(client) == [("a.mid", 0.5, "turn")]


def test_one_bad_change_refuses_them_all(client, music):
    assert add(client, (music / "a.mid", 1, "turn"), (music / "day2/b.mid", 99, "turn")).status_code == 400
    assert add(client, (music / "a.mid", 1, "turn"), (music / "gone.mid", 1, "turn")).status_code == 404
    assert everything(client, music)[1] == labelled(client) == []


@pytest.mark.parametrize(
    ("body", "words"),
    [({"key": "r"}, "must be a digit"), ({"key": "12"}, "must be a digit"), ({"colour": "red"}, "#rrggbb"),
     ({"name": " "}, "a label must"), ({"name": "a\nb", "key": "5"}, "on one line")],
)  # fmt: skip
def test_a_bad_change_to_a_figure_says_what_to_give(client, music, body, words):
    add(client, (music / "a.mid", 1, "turn"))
    before = everything(client, music)
    assert words in client.patch("figure", params={"figure": "turn"}, json=body).json()["error"]
    assert client.patch("figure", params={"figure": "other"}, json={}).status_code == 404
    assert everything(client, music) == before


@pytest.mark.parametrize("editor", ["audacity", "sonic", "textgrid", "eaf"])
def test_each_editors_labels_go_out_and_come_in_again(client, music, editor):
    add(client, (music / "a.mid", 1, '=é, "x"'), (music / "a.mid", 2, "turn"), (music / "day2/b.mid", 4, "turn"))
    before = labelled(client)
    archive = zipfile.ZipFile(io.BytesIO(client.get("download", params={"format": editor}).content))
    client.post("undo")
    for name in archive.namelist():
        assert client.post("marks/import", params={"name": name}, content=archive.read(name)).is_success
    assert labelled(client) == before


def test_importing_changes_no_mark_and_can_say_that_a_recording_is_complete(client, music):
    add(client, (music / "a.mid", 1, "turn"))
    (music / "a.txt").write_text("1.1\t2\tturn\n3\t4\tfall\n5\t5\tpoint\n")
    answer = client.post("marks/import", params={"complete": True}).json()
    assert (answer["labels"], answer["added"], "line 3" in answer["warnings"][0]) == (2, 1, True)
    assert labelled(client) == [("a.mid", 1, "turn"), ("a.mid", 3, "fall")]
    assert client.get("file/marks", params={"file": str(music / "a.mid")}).json()["complete"] == [
        {"start": 0, "end": 12.8}
    ]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [("", "", "choose the files yourself"), ("c.txt", "1\t2\tx", "c.txt: no recording is called c"),
     ("a.docx", "x", "not read"), ("a.txt", "99\t100\tx", "a.txt: line 1: it starts after"),
     ("a.txt", "", "a.txt: the file is empty"), ("a.TextGrid", "hello", "a.TextGrid: ")],
)  # fmt: skip
def test_labels_that_cannot_come_in_say_why(client, name, text, words):
    assert words in client.post("marks/import", params={"name": name}, content=text).json()["error"]


def test_the_summary_counts_lengths_and_followers_within_each_recording(client, music):
    a, b = music / "a.mid", music / "day2/b.mid"
    add(client, (a, 0, "=x"), (a, 2, "y"), (a, 4, "=x"), (a, 6, "=x"), (b, 0, "y"))
    longer = {"start": 8, "end": 11, "label": "=x", "right": True}
    client.put("file/marks", params={"file": str(b)}, json={"new": longer})
    assert client.get("download", params={"format": "summary"}).text.splitlines() == [
        "label,count,person,model,shortest,median,longest,then =x,then y",
        "'=x,4,4,0,1.0,1.0,3.0,1,1",
        "y,2,2,0,1.0,1.0,1.0,2,0",
    ]


def test_the_odd_one_comes_first_in_the_gallery(tmp_path):
    rises = [[60 + key, 62 + key, 64 + key, 67 + key] for key in (0, 5, -3, 2)]
    take = write_midi(tmp_path / "music/a.mid", [*rises[0], *rises[1], 67, 64, 62, 60, *rises[2], *rises[3]])
    with calling(take.parent, tmp_path / "marks") as client:
        add(client, *((take, 1.6 * number + 0.1, "rise") for number in range(5)))
        gallery = client.get("gallery", params={"figure": "rise"}).json()
    assert [row["oddness"] > 1 for row in gallery["occurrences"]] == [True, False, False, False, False]
    assert gallery["occurrences"][0]["start"] == 3.3
    assert sorted(set(gallery["usual"])) == [-2, 0, 2]


@pytest.mark.parametrize(
    ("method", "route", "words"),
    [("POST", "teaching", "mark three of each figure"), ("POST", "labelling", "no classifier yet"),
     ("GET", "download", "mark a figure"), ("GET", "classifier", "teach one first")],
)  # fmt: skip
def test_with_no_marks_a_sentence_says_what_to_do(client, method, route, words):
    assert words in client.request(method, route).json()["error"]


def test_with_no_folder_of_marks_the_files_can_still_be_seen(music):
    with calling(music, None) as client:
        assert len(client.get("files").json()["files"]) == 2
        assert "give melodyhmm serve a folder" in client.post("teaching").json()["error"]


def test_another_site_can_change_nothing(client, music):
    routes = client.get("openapi.json").json()["paths"]
    changing = [(method, path) for path, methods in routes.items() for method in methods if method != "get"]
    assert len(changing) > 15
    for method, path in changing:
        answer = client.request(method, path.removeprefix("/api/"), headers={"Origin": "http://other.example"})
        assert answer.status_code == 403


def test_the_manual_has_every_route(client):
    manual = (ROOT / "docs/api.md").read_text("utf-8")
    for path, methods in client.get("openapi.json").json()["paths"].items():
        written = path.replace("{search_id}", "ID").replace("{rank}", "RANK")
        for method in methods:
            assert any(f"`{method.upper()} {written}{after}" in manual for after in "`?"), (method, path)


def test_names_that_are_not_utf8_can_be_marked_and_stay_apart(tmp_path):
    for name in (b"caf\xe9", b"caf\xe8", b"a\\b", b"a_b", b"A_B"):
        write_midi(tmp_path / "music" / os.fsdecode(name + b".mid"), PITCHES)
    with calling(tmp_path / "music", tmp_path / "marks") as client:
        assert add(client, (tmp_path / "music/caf\\xe9.mid", 1, "turn")).is_success
        assert add(client, (tmp_path / "music/caf\ufffd.mid", 1, "turn")).status_code == 404
        assert [row["marks"] for row in client.get("files", params={"contains": "caf"}).json()["files"]] == [0, 1]
        search = client.post("search", params={"notes": TUNE}).json()["id"]
        download = client.get(f"searches/{search}/download", params={"format": "audacity", "each": True})
    assert len({name.lower() for name in zipfile.ZipFile(io.BytesIO(download.content)).namelist()}) == 5


def test_discovery_in_one_file_stays_there(tmp_path, monkeypatch):
    for name in ("take.mid", "Take.mid", "day2/take.mid"):
        write_midi(tmp_path / "music" / name, with_refrain())
    monkeypatch.chdir(tmp_path / "music")
    with calling(".", tmp_path / "marks") as client:
        patterns = client.post("file/discover", params={"file": "take.mid"}).json()["patterns"]
        everywhere = client.post("discover").json()["patterns"]
    assert {place["file"] for pattern in patterns for place in pattern["occurrences"]} == {"take.mid"}
    assert len({place["file"] for pattern in everywhere for place in pattern["occurrences"]}) == 3

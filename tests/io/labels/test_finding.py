import pytest

from melodyhmm.io.labels.exports import remember_export
from melodyhmm.io.labels.finding import find_labels

LABELS = "1\t2\tx\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def found(root, names, folder=None, tier=None):
    files = find_labels(root, [root / name for name in names], folder, tier)
    return [files[root / name].path.name if root / name in files else None for name in names]


def test_lyrics_analyses_and_reports_are_no_labels(tmp_path, caplog):
    frames = "".join(f"{at / 100}\t440\t0.9\n" for at in range(50))
    files = {
        "a.txt": "1 Amazing grace\nhow sweet, the sound\nrecorded in 1972\nby me\n",
        "a.csv": "time,hz,confidence\n" + frames.replace("\t", ","),
        "a.tsv": frames,
        "a.lab": "a transcript for an aligner\n",
        "a.json": '{"rank": 1, "start": 2, "end": 3}\n',
    }
    write(tmp_path, files)
    assert (found(tmp_path, ["a.wav"]), caplog.text) == ([None], "")


def test_labels_in_a_folder_of_their_own(tmp_path):
    write(tmp_path, dict.fromkeys(("labels/2019/a.txt", "labels/b.wav.txt", "music/c.txt"), LABELS))
    names = ("2019/a.f0.csv", "2019/b.wav", "c.mp3", "d.wav")
    assert found(tmp_path / "music", names, tmp_path / "labels") == ["a.txt", "b.wav.txt", "c.txt", None]


def test_a_file_at_the_top_is_not_taken_for_a_namesake_below(tmp_path):
    write(tmp_path, {"labels/take.txt": LABELS, "music/notes.md": "."})
    assert found(tmp_path / "music", ["take.wav", "day2/take.wav"], tmp_path / "labels") == ["take.txt", None]


@pytest.mark.parametrize("name", ["a.Table.1.selections.txt", "a_annotations.csv", "a.lab", "a.wav.TSV"])
def test_the_names_that_other_programs_give(name, tmp_path):
    write(tmp_path, {name: LABELS})
    assert found(tmp_path, ["a.wav"]) == [name]


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("a.csv", "1,2,y\n", "a.txt has the labels of a.wav"),
        ("A (copy).txt", LABELS, "no recording there has its name"),
        ("b.xlsx", "PK", "save it as CSV"),
        ("b.svl", "<sv/>", "such files are not read"),
        ("b.phn", "0 3050 h#\n3050 4559 sh\n", "such files are not read"),
        ("b.csv", "1.000000000,440,x\n2.000000000,2.5,y\n", "it marks points"),
        ("b.csv", "TIME,VALUE,LABEL\n1,2,x\n", "it marks points"),
        ("b.txt", "0.5\tintro\n1:30\tverse\n", "it marks points"),
        ("b.csv", "FRAME,VALUE,DURATION,LABEL\n44100,0,44100,x\n", "its times are in samples"),
        ("b.csv", "start,end\n1,2\n", "no column has labels"),
        ("b.csv", "1.5,0.3,0.7\n2.5,0.3,0.2\n", "it has nothing but numbers"),
    ],
)
def test_a_file_that_looks_like_labels_and_is_not_used_is_named(name, text, reason, tmp_path, caplog):
    write(tmp_path, {"a.txt": LABELS, name: text})
    assert found(tmp_path, ["a.wav", "b.wav"]) == ["a.txt", None]
    (message,) = caplog.messages
    assert f"{name} is not used: " in message and reason in message


def test_a_persons_labels_come_before_our_export(tmp_path):
    write(tmp_path, {"a.txt": LABELS, "a.csv": "1,2,mine\n"})
    remember_export(tmp_path / "a.txt")
    assert found(tmp_path, ["a.wav"]) == ["a.csv"]


def test_a_tier_that_no_file_has_a_use_for_is_warned_of(tmp_path, caplog):
    write(tmp_path, {"a.txt": LABELS})
    assert found(tmp_path, ["a.wav"], tier="words") == ["a.txt"]
    assert "tier=words does nothing" in caplog.text

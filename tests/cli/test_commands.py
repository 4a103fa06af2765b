import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import wave
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from melodyhmm.config import build
from melodyhmm.store.packs import Pack
from tests.learning.settings import BRIEF, as_words
from tests.sounds import EXAMPLES, OTHER_PITCHES, RATE, ROOT, TUNE, midi_bytes, tone, write_wav

pytestmark = pytest.mark.slow

QUERY = f"query={TUNE}"
ODD_NAMES = [
    "Ann's take #2, key=G [live].wav",
    "-dash: ${oc.env:HOME}\\${x}.wav",
    "=cmd();@x.wav",
    "a\tb\n\x1b[31m<b>.wav",
    os.fsdecode(b"caf\xe9.wav"),
    "1e3",
    "null",
]


@pytest.fixture
def song(tmp_path):
    return write_wav(tmp_path / "music/song.wav")


@pytest.fixture
def small_set(tmp_path):
    write_wav(tmp_path / "set/audio/a.wav")
    write_wav(tmp_path / "set/audio/b.wav", tone(OTHER_PITCHES))
    (tmp_path / "set/queries").mkdir()
    (tmp_path / "set/queries/q.mid").write_bytes(midi_bytes())
    (tmp_path / "set/truth.csv").write_text("Query;File;Start;End;Kind\nQ;A.WAV;1,0;4,2;MUST\n")
    return tmp_path / "set"


def test_json_follows_the_interface_and_nothing_is_left_behind(cli, song):
    (song.parent / "bad.mp3").write_text("<html>")
    status, out, err = cli("search", QUERY, f"collection={song.parent}", "format=json", "top=1")
    (hit,), (skipped,) = json.loads(out)["hits"], json.loads(out)["skipped"]
    assert (status, hit["query"], hit["rank"], hit["file"], hit["match"], hit["transposition"]) == (
        0,
        TUNE,
        1,
        str(song),
        True,
        0,
    )
    assert (hit["start"], hit["end"], hit["tempo"]) == pytest.approx((1, 4.2, 1), abs=0.1)
    in_query = {"query_note": 1, "bar": None, "beat": None, "tempo": 1}
    assert hit["notes"][0] == pytest.approx({"start": 1, "end": 1.4, "pitch": 67, "played": 67} | in_query, abs=0.1)
    assert ("HTML" in skipped["reason"], "warning: skipped" in err, list(Path().iterdir())) == (True, True, [])


def test_the_table_says_no_match(cli, song):
    assert "no match" not in cli("search", QUERY, f"collection={song}")[1]
    assert "no match" in cli("search", "query=C4 B4 D4 Bb4 Eb4 C5 E4", f"collection={song}")[1]


@pytest.mark.parametrize("name", ODD_NAMES, ids=ascii)
def test_odd_names_are_taken_as_typed_and_stay_text(cli, name):
    write_wav(Path(name))
    outputs = {
        style: cli("search", QUERY, f"collection={name}", f"format={style}", "top=1")[1]
        for style in ("json", "csv", "table", "audacity")
    }
    assert json.loads(outputs["json"])["hits"][0]["file"] == name
    for delimiter in ",;":
        assert not any(
            cell.startswith(tuple("=+-@"))
            for row in csv.reader(io.StringIO(outputs["csv"]), delimiter=delimiter)
            for cell in row
        )
    assert (outputs["table"].count("\n"), "\x1b" in outputs["table"]) == (3, False)
    assert [line.count("\t") for line in outputs["audacity"].splitlines()] == [2]


def test_the_report_and_the_clips(cli):
    write_wav(Path("<script>.wav"))
    assert (
        cli("search", QUERY, "collection=<script>.wav", "top=1", "format=html", "output=a.html", "clips_to=clips")[0]
        == 0
    )
    page = Path("a.html").read_text()
    assert (
        "&lt;script&gt;" in page,
        "<script" in page,
        "http" in page.replace("http-equiv", "").split("base64")[0],
    ) == (True, False, False)
    assert (page.count("data:image/png"), page.count("data:audio/mpeg")) == (1, 1)
    with wave.open(str(next(Path("clips").iterdir()))) as clip:
        assert clip.getnframes() / clip.getframerate() == pytest.approx(3.2, abs=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["colection=x"], "did you mean collection?"),
        (["model=vdhm"], "did you mean vdhmm?"),
        (["modle=vdhmm"], "did you mean model?"),
        (["frontend=quartertone"], "did you mean quarter_tone?"),
        (["format=jsn"], "did you mean json?"),
        (["model=tempo", "model.shortlst=3"], "did you mean model.shortlist?"),
        (["top=0"], "top must be"),
        (["top=ten"], "top must be"),
        (["top=1,2"], "--multirun"),
        (["top=(("], "top"),
        (["threshold=2"], "threshold must be"),
        (["workers=0"], "workers must be"),
        (["device=cuda:99"], "cuda:99 is not there"),
        (["query=G4 X4"], "note 2, 'X4'"),
        (["query=tune.mid"], "tune.mid: no such file"),
        (["query="], "query= is empty"),
        (["query=C C C", "model=vdhmm"], "two different pitches"),
        (["collection=nowhere"], "nowhere: no such file or folder"),
        (["collection=."], "no audio or MIDI files"),
        (["output=no/where.json"], "cannot be written"),
        (["A4"], "not key=value"),
        (["--top", "3"], "top=VALUE"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_usage_gets_one_line(cli, song, arguments, message):
    status, out, err = cli("search", QUERY, f"collection={song}", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_output_never_replaces_a_recording(cli, song):
    assert cli("search", QUERY, f"collection={song.parent}", f"output={song}")[0] == 2
    assert song.read_bytes().startswith(b"RIFF")


def test_help_and_usage_errors_need_no_torch():
    code = "import sys; from melodyhmm.cli import main; main(['search', '--help']); main(['search', 'top=1'])"
    code += "; print('torch' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert ("examples:" in result.stdout, result.stdout.endswith("False\n"), "query= is missing" in result.stderr) == (
        True,
        True,
        True,
    )


def test_training_leaves_a_record_and_its_classifier_labels_clips(cli):
    status, out, err = cli(
        "train", f"examples={EXAMPLES / 'clips'}", "output=a.safetensors", "run_dir=run", *as_words(BRIEF)
    )
    assert (status, "Cross-validated accuracy: 1.000" in out, "by iteration" in err) == (0, True, True)
    assert {path.name for path in Path("run").iterdir()} == {
        "config.yaml",
        "report.html",
        "run.json",
        "figures.json",
        "likelihood.png",
        "confusion.png",
    }
    clips = json.loads(
        cli("classify", "classifier=a.safetensors", f"clips={EXAMPLES / 'new_clips'}", "format=json")[1]
    )["clips"]
    assert [(clip["label"], len(clip["scores"])) for clip in clips] == [("mordent", 3), ("slide", 3), ("turn", 3)]


def test_evaluation_from_a_table_and_from_labels(cli, small_set):
    assert json.loads(cli("evaluate", f"set={small_set}", "format=json", "run_dir=run")[1])["map"] == 1
    assert Path("run/precision_recall.png").is_file()
    (small_set / "truth.csv").write_text("query,file\nq,c.wav\n")
    assert "line 2: there is no recording 'c.wav'" in cli("evaluate", f"set={small_set}")[2]
    (small_set / "truth.csv").unlink()
    (small_set / "labels").mkdir()
    (small_set / "labels/a.txt").write_text("1.0\t4.2\tq\n10\t12\tq\n")
    assert json.loads(cli("evaluate", f"set={small_set}", "format=json")[1])["recall"] == 0.5


@pytest.mark.parametrize(
    "launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]], ids=["basic", "joblib"]
)
def test_a_sweep_ends_in_one_table(small_set, tmp_path, launcher):
    command = [
        "evaluate",
        "--multirun",
        f"set={small_set}",
        "model=vdhmm,tempo",
        "frontend=half_tone,quarter_tone",
        "run_dir=runs",
        "index=index",
    ]
    result = subprocess.run(
        [sys.executable, "-m", "melodyhmm", *command, *launcher],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    rows = list(csv.DictReader((tmp_path / "runs/comparison.csv").read_text().splitlines()))
    assert [(row["model"], row["frontend"], row["map"]) for row in rows] == [
        (m, f, "1.0") for m in ("vdhmm", "tempo") for f in ("half_tone", "quarter_tone")
    ]
    assert result.stdout.count("\n") == 5
    assert json.loads((tmp_path / "runs/3/run.json").read_text())["seed"] == 0
    assert len({own for path in tmp_path.glob("index/**/*.safetensors") for own in Pack(str(path)).digests}) == 2


def test_a_users_own_tracker_and_model(cli, song, monkeypatch):
    Path("own_parts.py").write_text(
        "import torch, melodyhmm\n"
        "class Flat(melodyhmm.Tracker):\n"
        "    def track(self, samples):\n"
        "        return torch.full((len(samples), samples.shape[1] // self.hop + 1), 880.0)\n"
        "class Highest(melodyhmm.Model):\n"
        "    def find(self, melodies, parts, options):\n"
        "        return [[melodyhmm.Occurrence(0, 0.0, 1.0, parts[0].notes.pitches.max())]]\n"
    )
    for group, text in (
        ("tracker", "_target_: own_parts.Flat"),
        ("model", "_target_: own_parts.Highest\ntracker: ${tracker}"),
    ):
        Path("conf", group).mkdir(parents=True)
        Path("conf", group, "own.yaml").write_text(text)
    monkeypatch.syspath_prepend(Path.cwd())
    out = cli("search", QUERY, f"collection={song}", "--config-dir", "conf", "tracker=own", "model=own", "format=json")[
        1
    ]
    assert json.loads(out)["hits"][0]["score"] == 81


def test_a_users_own_part_is_built_as_hydra_would():
    half = {"_target_": "fractions.Fraction", "numerator": 1, "denominator": 2}
    config = OmegaConf.create(
        {
            "part": {
                "_target_": "builtins.dict",
                "listed": [half],
                "positional": {"_target_": "builtins.max", "_args_": [3, 4]},
                "later": {"_target_": "builtins.int", "_partial_": True, "base": 2},
            }
        }
    )
    part = build(config, "part")
    assert (part["listed"], part["positional"], part["later"]("101")) == ([0.5], 4, 5)


def test_ctrl_c_leaves_no_traceback_and_the_old_output(tmp_path):
    write_wav(tmp_path / "music/a.wav")
    shutil.copy(write_wav(tmp_path / "music/b.wav", np.tile(tone(), 400), RATE), tmp_path / "music/c.wav")
    (tmp_path / "out.json").write_text("old")
    command = [sys.executable, ROOT / "search.py", QUERY, "collection=music", "output=out.json", "index=index"]
    process = subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "index").exists() and process.poll() is None:
        time.sleep(0.02)
    time.sleep(2)
    process.send_signal(signal.SIGINT)
    assert (process.communicate()[1].splitlines()[-1], process.returncode) == ("melodyhmm: interrupted", 130)
    assert (tmp_path / "out.json").read_text() == "old"
    assert not any(path.stat().st_size > 1e6 for path in tmp_path.glob("index/**/*.*"))  # no long file was finished


def test_a_closed_pipe_is_quiet(song):
    process = subprocess.Popen(
        [sys.executable, ROOT / "search.py", QUERY, f"collection={song}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.close()
    assert (b"Error" in process.stderr.read(), process.wait()) == (False, 141)

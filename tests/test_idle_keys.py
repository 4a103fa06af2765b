"""A key that a task cannot use is warned of, and ``None`` is null."""

import pytest

import melodyhmm
from melodyhmm.config import build, compose, configure
from melodyhmm.config.idle_keys import warn_of_idle_keys
from tests.sounds import EXAMPLES, RATE, TUNE, midi_bytes, tone, write_wav

MIDI = EXAMPLES / "ode_to_joy.mid"


@pytest.mark.parametrize(
    ("command", "words", "idle"),
    [
        ("search", "model=tempo frontend=half_tone tracker=voices +bpm2=1 features=pitch", ["+bpm2", "features"]),
        ("search", "model=note_hmm features=pitch frontend=half_tone", ["frontend"]),
        ("search", "threshold=0.1 false_discovery_rate=0.1 overwrite=true", ["threshold", "overwrite"]),
        ("search", "frontend=half_tone +mine=3 top=${mine} +model.audio.shortlist=5", []),
        ("discover", "model=vdhmm frontend=half_tone tracker=voices top=3", ["model", "frontend"]),
        ("train", "model=vdhmm model.retune=false folds=2 frontend=half_tone tracker=voices", ["model.retune"]),
        ("train", "model=note_hmm features=pitch folds=2 tracker=voices", ["folds", "tracker"]),
        ("index", "model=note_hmm tracker=voices", ["tracker"]),
    ],
)
def test_keys_that_nothing_in_the_config_takes(command, words, idle, caplog):
    warn_of_idle_keys(command, [compose(command, words.split())], [word.partition("=")[0] for word in words.split()])
    assert [message.partition("=")[0] for message in caplog.messages] == idle


def test_the_command_line_says_so_and_a_sweep_only_if_no_run_uses_it(cli):
    words = ("search", f"query={TUNE}", f"collection={MIDI}", "features=pitch")
    assert "features= does nothing" in cli(*words)[2]
    assert "does nothing" not in cli(*words, "--multirun", "model=tempo,note_hmm")[2]


def test_keys_of_one_call(tmp_path, caplog):
    for name in "ab":
        (tmp_path / f"{name}.mid").write_bytes(midi_bytes())
    with melodyhmm.Collection(tmp_path, bpm=90) as music:
        music.search(MIDI, query_track=2)
        music.search(TUNE, bpm=60)
        assert not caplog.text
        music.relate(bpm="x")
        music.discover(exact=True, model="vdhmm")
        music.label(MIDI, top=3)
        music.search(MIDI, bpm=60)
        music.search(TUNE, query_track=1)
    named = [message.partition("=")[0] for message in caplog.messages]
    assert named == ["bpm", "exact", "model", "top", "bpm", "query_track"]


def test_keys_that_a_kind_of_set_cannot_use(tmp_path, caplog):
    for name in ("midi/a.mid", "queries/q.mid"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(midi_bytes())
    (tmp_path / "truth.csv").write_text("query,file\nq,a\n")
    melodyhmm.evaluate(tmp_path, top=5, tier="words")
    assert [message.partition("=")[0] for message in caplog.messages] == ["tier"]


def test_a_model_with_no_pitch_does_not_blame_the_index(tmp_path):
    take = write_wav(tmp_path / "a.wav")
    assert melodyhmm.discover(take, model="note_hmm").skipped == []
    with melodyhmm.Collection(take, model="note_hmm") as music, pytest.raises(melodyhmm.InputError, match="model="):
        music._open.label(TUNE, None, with_curves=True)


def test_none_is_null_where_a_key_can_be_null_and_else_the_default(caplog):
    keys = ("model.audio.reranker", "model.audio.shortlist", "model", "top", "index", "tpo")
    config = configure("search", dict.fromkeys(keys))[0]
    audio, usual = build(config, "model").audio, build(compose("search", []), "model").audio
    assert (audio.reranker, audio.shortlist, config.top, config.index) == (None, usual.shortlist, 10, None)
    assert [message.partition("=")[0] for message in caplog.messages] == ["model.audio.shortlist", "tpo"]


def test_none_in_one_call_takes_back_the_collections_key():
    def score(music, **keys):
        return music.search("G4:2 A4:1 B4:1 D5:3 C5:1.5 A4:1.5 F#4:2 G4:4", **keys)[0].to_dict()

    with melodyhmm.Collection((tone(), RATE)) as plain, melodyhmm.Collection((tone(), RATE), bpm=300) as timed:
        assert score(timed, bpm=None) == score(plain) != score(timed)
        assert score(plain, **{"model.audio.reranker": None}) == score(plain, **{"model.audio.reranker": "null"})


def test_none_on_the_command_line_makes_no_folder_of_that_name(cli, tmp_path):
    assert cli("search", f"query={TUNE}", f"collection={MIDI}", "index=None", "bpm=None")[0] == 0
    assert not list((tmp_path / "cwd").iterdir())

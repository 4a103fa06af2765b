"""What holds for a whole search, whichever stages do it."""

from dataclasses import dataclass

import numpy as np
import pytest

import melodyhmm
from melodyhmm.config import compose
from melodyhmm.io.typed import name_pitch
from melodyhmm.open_collection import OpenCollection
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.stages import Retriever
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, midi_bytes, note_events, random_tune, tone, write_wav

pytestmark = pytest.mark.slow

WHOLE = random_tune(np.random.default_rng(5), 16)
PREFILTERED = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 1}


def typed(pitches, seconds):
    return "bpm=60 " + " ".join(f"{name_pitch(pitch)}:{n}" for pitch, n in zip(pitches, seconds, strict=True))


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    """One file ends with the tune's first half, and the next starts with its second."""
    folder, (before, after) = (
        tmp_path_factory.mktemp("halves"),
        (random_tune(np.random.default_rng(n), 14) for n in (1, 2)),
    )
    first = [before[column] + WHOLE[column][:8] for column in (0, 1)]
    second = [WHOLE[column][8:] + after[column] for column in (0, 1)]
    (folder / "midi").mkdir()
    for name, notes in (("a", first), ("b", second)):
        write_wav(folder / f"audio/{name}.wav", tone(*notes, before=0, after=0))
        (folder / f"midi/{name}.mid").write_bytes(midi_bytes(note_events(*notes)))
    return folder


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("audio", {}),
        ("audio", {"exact": True}),
        ("audio", {"model": "vdhmm"}),
        ("midi", {}),
        ("midi", {"model": "tempo"}),
        ("midi", {"model": "rank_order"}),
    ],
)
def test_a_files_hits_do_not_depend_on_its_neighbours(kind, settings, halves):
    def found(hits, file):
        return [(hit.start, hit.end, hit.transposition, hit.notes) for hit in hits if hit.file == str(file)]

    together = melodyhmm.search(typed(*WHOLE), halves / kind, 100, **settings)
    assert together
    for file in (halves / kind).iterdir():
        assert found(together, file) == found(melodyhmm.search(typed(*WHOLE), file, 100, **settings), file)


def test_which_window_of_a_long_query_wins_does_not_depend_on_the_neighbours(halves):
    query = typed(*(column * 3 for column in WHOLE))
    together = {
        (hit.file, hit.start, hit.end, hit.query_start) for hit in melodyhmm.search(query, halves / "audio", 100)
    }
    alone = [hit for file in (halves / "audio").iterdir() for hit in melodyhmm.search(query, file, 100)]
    assert together == {(hit.file, hit.start, hit.end, hit.query_start) for hit in alone}


@pytest.mark.parametrize("settings", [{}, PREFILTERED])
def test_no_hit_is_a_stub_at_the_edge_of_a_file(settings, halves):
    hits = melodyhmm.search([typed(*WHOLE), TUNE], halves / "audio", 100, **settings)
    assert len(hits) > 4
    assert all(hit.end - hit.start > 0.99 * (hit.query_end - hit.query_start) / hit.tempo - 1.1 for hit in hits)


@pytest.mark.parametrize(("suffix", "settings"), [("wav", PREFILTERED), ("mid", {})])
def test_chance_does_not_depend_on_top_behind_the_prefilter_or_for_a_long_query(suffix, settings, tmp_path):
    rng = np.random.default_rng(0)
    notes, path = random_tune(rng, 1200), tmp_path / f"long.{suffix}"
    write_wav(path, tone(*notes)) if suffix == "wav" else path.write_bytes(midi_bytes(note_events(*notes)))
    queries = [typed(*random_tune(rng, count)) for count in (7, 9, 70)]
    few, many = (melodyhmm.search(queries, path, top, **settings) for top in (5, 900))
    chances = {(hit.query, hit.start, hit.end): hit.score for hit in many}
    common = [hit for hit in few if (hit.query, hit.start, hit.end) in chances]
    assert {hit.query for hit in common} == set(queries)
    assert [chances[hit.query, hit.start, hit.end] for hit in common] == [hit.score for hit in common]


@pytest.mark.parametrize("midi", [False, True])
def test_the_front_end_decides_whether_a_quarter_tone_counts(midi, tmp_path):
    twin = np.subtract(PITCHES, [0, 0, 0.5, 0, 0, 0.5, 0, 0])
    for name, pitches in (("tune", PITCHES), ("twin", twin)):
        if midi:
            names = ["G", "A", "B" if name == "tune" else "_/B", "d", "c", "=A" if name == "tune" else "_/A", "^F", "G"]
            music = "".join(f"{note}{round(10 * length)}" for note, length in zip(names, SECONDS, strict=True))
            (tmp_path / f"{name}.abc").write_text(f"X:1\nM:none\nL:1/16\nQ:1/4=150\nK:C\n{music}|")
        else:
            write_wav(tmp_path / f"{name}.wav", tone(pitches))

    def lead(frontend):
        best = {hit.file[-8:-4]: hit.score for hit in reversed(melodyhmm.search(TUNE, tmp_path, frontend=frontend))}
        return best["tune"] - best["twin"]

    assert abs(lead("half_tone")) < lead("quarter_tone") / 2
    assert lead(None) == lead("quarter_tone")


def test_the_tempo_model_ranks_exact_midi_over_wrong_audio(tmp_path):
    write_wav(tmp_path / "other.wav", tone(*random_tune(np.random.default_rng(0), 200)))
    tunes = [random_tune(np.random.default_rng(seed), 12) for seed in range(1, 7)]
    for number, notes in enumerate(tunes):
        (tmp_path / f"{number}.mid").write_bytes(midi_bytes(note_events(*notes)))
    hits = melodyhmm.search([typed(*notes) for notes in tunes], tmp_path, 1, model="tempo")
    assert [hit.file[-5:] for hit in hits] == [f"{number}.mid" for number in range(6)]


@dataclass
class EndsAt(Retriever):
    seconds: float

    def retrieve(self, batch):
        queries = list(batch.melodies)
        return Candidates.of(query=queries, part=0, start=0, end=self.seconds, score=np.ones(len(queries)), key=0)


def test_another_first_pass_can_be_plugged_in():
    retriever = {"+model.audio.retriever._target_": f"{__name__}.EndsAt", "+model.audio.retriever.seconds": 9.1}
    hits = melodyhmm.search(TUNE, (np.r_[tone(), tone()], RATE), **retriever)
    assert [(round(hit.start, 1), hit.match, len(hit.notes)) for hit in hits] == [(6, True, 8)]


class TwoPasses(melodyhmm.Model):
    def find(self, melodies, parts, options):
        return [[melodyhmm.Occurrence(at, 0.0, 1.0, part.seconds) for at, part in enumerate(parts)] for _ in melodies]

    def refine(self, melody, parts, rough, options):
        notes = np.array([[0, 1, melody.pitches[0]]])
        return [
            melodyhmm.Occurrence(o.part, 0, parts[o.part].seconds, -o.score, len(rough), None, notes) for o in rough
        ]


def test_a_users_model_refines_all_of_a_querys_best(tmp_path):
    for seconds in (1, 2, 3):
        write_wav(tmp_path / f"{seconds}.wav", np.zeros(seconds * RATE))
    config = compose("search", ["top=2", "workers=2"])
    config.model = {"_target_": f"{__name__}.TwoPasses", "tracker": "${tracker}"}
    with OpenCollection(tmp_path, config) as music:
        hits = music.search(TUNE)
    assert [(hit.end, hit.score, hit.transposition, hit.notes) for hit in hits] == [
        (seconds, -seconds, 2, ((0, 1, 67),)) for seconds in (2, 3)
    ]

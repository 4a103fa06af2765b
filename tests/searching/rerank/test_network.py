import numpy as np
import pytest

from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.io.typed import parse_notes
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.evidence import gather_evidence
from melodyhmm.searching.rerank.network import log_odds
from melodyhmm.searching.rerank.strips import COLUMNS, SLICE_COLUMNS, SLICES
from tests.sounds import PITCHES, TUNE

FRAMES = 20  # of a note


def evidence_of(views, pitches, start=0.0):
    """One candidate with even notes. The pitch curve follows the lead, and there are no onsets."""
    pitches, starts = np.array(pitches), start + 0.4 * np.arange(len(pitches))
    curve = np.where(views.max(1) > 15, 21 + views.argmax(1) / 2, np.nan).astype(np.float32)
    features = {"views": views, "onsets": np.zeros((len(views) // 2, 84), np.uint8), "pitch": curve}
    notes = np.column_stack(np.broadcast_arrays(starts, starts + 0.4, pitches, 2 * (pitches - 21), 0.4, 0.1, 0))
    table = Candidates.of(query=0, part=0, start=start, end=starts[-1] + 0.4, score=[1], notes=notes[None])
    return gather_evidence(parse_notes(TUNE), [AudioPart(InMemory(features), len(views) / 50, 0.02)], table)


def played(pitches):
    distances = np.abs(np.arange(168) - 2 * (np.repeat(pitches, FRAMES)[:, None] - 21))
    return np.select([distances == 0, distances == 1], [0xFF, 0xD8]).astype(np.uint8)


@pytest.mark.parametrize("start", [-0.3, 0.4, 1.0])
@pytest.mark.parametrize("pitches", [[60, 64, 64, 55], [21, 104, 22, 103]])
def test_strips_are_the_mean_salience_around_each_note_even_at_the_edges(pitches, start):
    views = np.random.default_rng(0).integers(256, size=(100, 168), dtype=np.uint8)
    slices = evidence_of(views, pitches, start).strips[:, : SLICES * SLICE_COLUMNS].reshape(4, SLICES, -1) / 255
    for first_column, channel in ((0, views >> 4), (18, views & 15)):
        padded = np.pad(channel / 15, ((50, 50), (24, 24)))
        for note, pitch in enumerate(pitches):
            edges, band = (
                50 + round(50 * start) + FRAMES * note + np.array([-6, 0, 4, 8, 12, 16, 20, 26]),
                2 * pitch - 18,
            )
            means = np.array([rows.mean(0) for rows in np.split(padded, edges)[1:-1]])
            expected = np.column_stack(
                (
                    means[:, band - 4 : band + 5],
                    *(part.max(1) for part in (means[:, band - 14 : band - 4], means[:, band + 5 : band + 15])),
                    *(part.max(1) for part in (means[:, : band - 14], means[:, band + 15 :])),
                    means[:, [band - 24, band + 24]],
                    means[:, [2 * pitches[other] - 18 for other in (max(0, note - 1), min(3, note + 1))]],
                )
            )
            assert slices[note, :, first_column : first_column + 17] == pytest.approx(expected, abs=1.01 / 255)


def test_the_odds_fall_with_each_wrong_note_and_are_against_a_smear():
    wrong = [np.array(PITCHES) + 2 * np.isin(np.arange(len(PITCHES)), notes) for notes in ([], [2], [2, 4, 7])]
    smear = np.full((FRAMES * len(PITCHES), 168), 0xCC, np.uint8)
    odds = [log_odds(*evidence_of(views, PITCHES)[1:]).item() for views in (*map(played, wrong), smear)]
    assert odds[0] > odds[1] > odds[2]
    assert odds[0] > 0 > odds[3]


def test_a_candidates_odds_do_not_depend_on_those_read_with_it():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 40, 80)
    strips = rng.integers(256, size=(counts.sum(), COLUMNS), dtype=np.uint8)
    alone = [log_odds(own, np.array([len(own)])).item() for own in np.split(strips, counts.cumsum()[:-1])]
    assert log_odds(strips, counts) == pytest.approx(alone, abs=1e-9)
    assert log_odds(strips[:0], counts[:0]).shape == (0,)

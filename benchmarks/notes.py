"""How well, and how fast, notes are transcribed, beside other transcribers.

    python -m benchmarks.notes FOLDER [--basic-pitch COMMAND]

FOLDER has recordings, and beside each a ``.txt`` with the start, the end and the MIDI number of each note. COMMAND is
basic-pitch's, which is best installed in an environment of its own.
"""

import argparse
import csv
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import librosa
import numpy as np

import melodyhmm
from benchmarks.common import in_turns
from melodyhmm.evaluation.notes import note_scores
from melodyhmm.features.bands import FRAME_SECONDS, HOP, SAMPLE_RATE
from melodyhmm.io.audio import encode_wav, stream_audio
from melodyhmm.io.folders import find_media
from melodyhmm.io.voices import Voice
from melodyhmm.learning import pinned
from melodyhmm.learning.curve_notes import cut_into_notes
from melodyhmm.learning.notes.taught import Transcriber, weights_of
from melodyhmm.output.notes import as_voice, by_file
from melodyhmm.trainers import Report

_FOLDS = 3
_BENDS_A_SEMITONE = 3  # in basic-pitch's tables
Heard = dict[Path, Voice]


def print_row(name: str, heard: Heard) -> None:
    """Print the mean over the recordings of the F1 with the starts right, and with the ends too."""
    scores = [note_scores(Voice(*np.loadtxt(path.with_suffix(".txt")).T), voice) for path, voice in heard.items()]
    starts, ends = np.mean(scores, 0)
    print(f"| {name} | {starts:.3f} | {ends:.3f} |", flush=True)


def ours(recordings: Sequence[Path], transcriber: Transcriber | None = None) -> Heard:
    transcription = melodyhmm.transcribe(recordings, transcriber=transcriber)
    return {Path(file): as_voice(notes) for file, notes in by_file(transcription).items()}


def taught(recordings: Sequence[Path]) -> tuple[Heard, Heard]:
    """Transcribe each third after teaching with the other two: as taught, and without the labels' transposition."""
    as_taught: Heard = {}
    as_heard: Heard = {}
    for fold in range(_FOLDS):
        held_out = recordings[fold::_FOLDS]
        with TemporaryDirectory() as folder:
            for path in set(recordings) - set(held_out):
                for file in (path, path.with_suffix(".txt")):
                    Path(folder, file.name).symlink_to(file.absolute())
            transcriber = melodyhmm.train(folder, trainer="transcriber", folds=0)
        own = ours(held_out, transcriber)
        print_row(f"Taught, on third {fold + 1} alone", own)
        as_taught |= own
        as_heard |= ours(held_out, Transcriber(weights_of(transcriber)._replace(transposition=0.0), Report()))
    return as_taught, as_heard


def pyin(recordings: Sequence[Path]) -> Heard:
    """Cut librosa's pYIN curve into notes wherever its level changes."""
    heard = {}
    for path in recordings:
        samples = np.concatenate(list(stream_audio(path, SAMPLE_RATE)))
        hertz, _, _ = librosa.pyin(samples, fmin=65, fmax=1050, sr=SAMPLE_RATE, frame_length=1024, hop_length=HOP)
        heard[path] = cut_into_notes(librosa.hz_to_midi(hertz), FRAME_SECONDS, pinned.GRAIN)
    return heard


def basic_pitch(recordings: Sequence[Path], command: str) -> Heard:
    """Run basic-pitch with its defaults, and give each note its median bend."""
    heard = {}
    with TemporaryDirectory() as folder:
        waves = [Path(folder, f"{number}.wav") for number in range(len(recordings))]
        for path, wave in zip(recordings, waves, strict=True):
            wave.write_bytes(encode_wav(np.concatenate(list(stream_audio(path, 22_050))), 22_050))
        subprocess.run([command, folder, *waves, "--save-note-events"], check=True, capture_output=True)
        for path, wave in zip(recordings, waves, strict=True):
            _, *rows = csv.reader(Path(folder, f"{wave.stem}_basic_pitch.csv").read_text().splitlines())
            notes = []
            for start, end, key, _, *bends in filter(None, rows):
                bend = np.median(np.array(bends, float)) / _BENDS_A_SEMITONE
                notes.append((float(start), float(end), int(key) + bend))
            heard[path] = Voice(*np.array(sorted(notes)).T)
    return heard


def print_speed(folder: Path) -> None:
    """Time transcribing indexed sound against indexing it, on one core."""
    with melodyhmm.Collection(folder, workers=1) as music:
        indexing, transcribing = in_turns(
            lambda: melodyhmm.Collection(folder, workers=1, index=None).close(), music.transcribe, rounds=3
        )
    print(f"transcribing takes {transcribing / indexing:.2f} times as long as indexing")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--basic-pitch", help="its command")
    arguments = parser.parse_args()
    recordings, _ = find_media(arguments.folder)
    print("| | Starts | Starts and ends |\n| --- | --- | --- |")
    print_row("Shipped", ours(recordings))
    began = time.perf_counter()
    as_taught, as_heard = taught(recordings)
    teaching_seconds = (time.perf_counter() - began) / _FOLDS
    print_row("Taught", as_taught)
    print_row("Taught, with `trainer.transposition=0`", as_heard)
    print_row("librosa's pYIN, cut where its level changes", pyin(recordings))
    if arguments.basic_pitch:
        print_row("basic-pitch", basic_pitch(recordings, arguments.basic_pitch))
    print(f"\na teaching takes {teaching_seconds:.0f} s")
    print_speed(arguments.folder)


if __name__ == "__main__":
    main()

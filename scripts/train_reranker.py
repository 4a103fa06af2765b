"""Train the reranker's network on made mixes, against the search's own wrong candidates.

    python -m scripts.train_reranker SOUND SCENES [SCENES ...] --work FOLDER

``SOUND`` is from ``scripts.fetch_sound``, and each of ``SCENES`` from ``scripts.render_scenes --for-reranker``. Any
but the first may be ``--ornamented``. The mixes and the trial searches are kept in ``FOLDER``. It needs the
``train`` extra. Run ``scripts.fit_ranking`` after it.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import save_file

from melodyhmm.searching.rerank.network import WEIGHTS
from scripts.fitting.mixes import Lesson, lessons, write_mixes
from scripts.fitting.no_music import write_no_music
from scripts.fitting.searcher import load_or_make, open_searcher
from scripts.fitting.strip_network import train_network

QUERIES_OF_A_LINE = 5


def lessons_of(scenes: Path, tracker: str, sound: Path, work: Path, seed: int) -> list[Lesson]:
    """Mix a folder of scenes, and make lessons from searches of the mixes and the backing music with that tracker."""
    with open_searcher(["model=tempo", "frontend=quarter_tone", f"tracker={tracker}"], work) as searcher:
        backing = searcher.index(sound / "backing").recordings
        no_music = searcher.index(write_no_music(sound, work / "no-music")).recordings
        lines_by_file = write_mixes(scenes, work / "mixes", seed)
        return list(lessons(lines_by_file, backing, no_music, searcher, QUERIES_OF_A_LINE, seed))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sound", type=Path)
    parser.add_argument("scenes", type=Path, nargs="+")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    return parser.parse_args()


def main() -> None:
    """Gather the lessons of every folder of scenes, train the network on them all, and save its weights."""
    arguments = parse_arguments()
    torch.set_flush_denormal(True)
    arguments.work.mkdir(parents=True, exist_ok=True)

    # A search may also read the features of the earlier tracker, so the network learns from those too.
    hearings = [("voices", arguments.scenes[0])]
    hearings += [("real_voices", scenes) for scenes in arguments.scenes]
    all_lessons: list[Lesson] = []
    for seed, (tracker, scenes) in enumerate(hearings, 1):
        make = partial(lessons_of, scenes, tracker, arguments.sound, arguments.work, seed)
        all_lessons += load_or_make(arguments.work / f"lessons-{seed}", make)

    network = train_network(all_lessons, arguments.epochs)
    save_file(network.state_dict(), arguments.output)


if __name__ == "__main__":
    main()

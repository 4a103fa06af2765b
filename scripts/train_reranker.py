"""Train the reranker's network on made mixes, against the search's own wrong candidates.

    python -m scripts.train_reranker SOUND SCENES [SCENES ...] --work FOLDER

``SOUND`` is from ``scripts.fetch_sound``, and each of ``SCENES`` from ``scripts.render_scenes --for-reranker``. The
mixes and the trial searches are kept in ``FOLDER``. It needs the ``train`` extra. Run ``scripts.fit_ranking`` after it.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import save_file

from melodyhmm.collection import Collection
from melodyhmm.config import as_override, compose
from melodyhmm.searching.rerank.network import WEIGHTS
from scripts.fitting.mixes import Lesson, lessons, write_mixes
from scripts.fitting.strip_network import train_network
from scripts.fitting.trials import kept

QUERIES_OF_A_LINE = 5


def lessons_of(scenes: Path, tracker: str, sound: Path, work: Path, seed: int) -> list[Lesson]:
    settings = ("model=tempo", "frontend=quarter_tone", f"tracker={tracker}", as_override("index", work / "index"))
    with Collection._unlisted(None, compose("search", list(settings))) as music, music._working():
        backing = music._workspace.collection(sound / "backing", music._setup.model.tracker).recordings
        return list(lessons(write_mixes(scenes, work / "mixes", seed), backing, music, QUERIES_OF_A_LINE, seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sound", type=Path)
    parser.add_argument("scenes", type=Path, nargs="+")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    arguments.work.mkdir(parents=True, exist_ok=True)
    every = list[Lesson]()
    # A search may also read the features of the earlier tracker.
    hearings = [("voices", arguments.scenes[0]), *(("real_voices", scenes) for scenes in arguments.scenes)]
    for seed, (tracker, scenes) in enumerate(hearings, 1):
        make = partial(lessons_of, scenes, tracker, arguments.sound, arguments.work, seed)
        every += kept(arguments.work / f"lessons-{seed}", make)
    save_file(train_network(every, arguments.epochs).state_dict(), arguments.output)


if __name__ == "__main__":
    main()

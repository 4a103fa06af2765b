"""Render scenes of random music, on which to train the networks.

python -m scripts.render_scenes FOLDER [--sound SOUND] [--for-reranker] [--ornamented] [--batches 42]
"""

import argparse
from pathlib import Path

import numpy as np

from scripts.rendering.scenes import Recipe, render_batch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sound", type=Path, help="the folder of scripts.fetch_sound, for real voices and bands")
    parser.add_argument("--for-reranker", action="store_true", help="longer scenes, more freely performed")
    parser.add_argument("--ornamented", action="store_true", help="only singers and wind players who ornament")
    parser.add_argument("--batches", type=int, default=42)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    recipe = Recipe(arguments.sound, 12.0, free=True) if arguments.for_reranker else Recipe(arguments.sound)
    recipe = recipe._replace(ornamented=arguments.ornamented)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.batches):
        np.savez(arguments.folder / f"{seed:03}.npz", allow_pickle=False, **render_batch(seed, recipe))


if __name__ == "__main__":
    main()

"""Render scenes of random music, on which to train the networks.

python -m scripts.render_scenes FOLDER [--batches 42]
"""

import argparse
from pathlib import Path

import numpy as np

from scripts.rendering.scenes import render_batch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--batches", type=int, default=42)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.batches):
        np.savez(arguments.folder / f"{seed:03}.npz", allow_pickle=False, **render_batch(seed))


if __name__ == "__main__":
    main()

"""Train the shipped transcriber from nothing, on the takes of ``scripts.render_notes``.

python -m scripts.train_transcriber TAKES WEIGHTS.safetensors [--steps 16000]
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from melodyhmm.features.notes.weights import NoteWeights, untrained_network, write_weights
from melodyhmm.learning.network_training import fit_network
from melodyhmm.learning.notes.batches import LabelledTake, NoteBatches
from melodyhmm.runtime.devices import CPU


def read_takes(folder: Path) -> list[LabelledTake]:
    """Read every batch of rendered takes in a folder."""
    takes = []
    for path in sorted(folder.glob("*.npz")):
        batch = np.load(path)
        numbers, starts, ends, _ = batch["notes"].T
        for number, cues in enumerate(batch["cues"]):
            takes.append(LabelledTake(cues, starts[numbers == number], ends[numbers == number]))
    return takes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("takes", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument("--rate", type=float, default=0.005, help="the learning rate")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    batches = NoteBatches(read_takes(arguments.takes))
    untrained = untrained_network(arguments.seed)
    network = fit_network(untrained, batches, arguments.steps, arguments.rate, arguments.seed, CPU)
    write_weights(arguments.output, NoteWeights(network))


if __name__ == "__main__":
    main()

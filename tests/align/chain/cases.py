import numpy as np

from melodyhmm.align.chain.graph import (
    FLOOR,
    FULL_SALIENCE,
    START,
    Chain,
    fixed_point,
)
from melodyhmm.align.chain.scanner import Scanner, running_sums
from melodyhmm.runtime.devices import CPU
from melodyhmm.runtime.transfers import upload


def random_case(seed, nodes=6, rates=5, frames=150, longest=40):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest, (nodes, rates))
    origins = [sorted({node - 1, *rng.integers(START, node, rng.integers(3))}) for node in range(nodes)]
    flat = np.concatenate(origins)
    tables = (
        rng.integers(5, size=nodes),
        lengths,
        *fixed_point(lengths, rng.uniform(0, 8000 / nodes, (nodes, 1))),
        np.cumsum([0, *map(len, origins)]),
        flat,
        -rng.integers(100, size=len(flat)),
        -rng.integers(100, size=rates),
        np.sort(rng.integers(80, size=rng.integers(3))),
        np.r_[np.where(rng.random(nodes - 1) < 0.3, -20, FLOOR), 0],
    )
    return Chain(*(table.astype(np.int32) for table in tables)), rng.integers(
        FULL_SALIENCE + 1, size=(frames, 7), dtype=np.uint8
    )


def scan(chain, salience, shifts, compiled=True, device=CPU):
    scanner = Scanner(running_sums(upload(salience, device), compiled), chain.longest, compiled)
    return [table.cpu().numpy() for table in scanner.scan(chain, np.array(shifts))]

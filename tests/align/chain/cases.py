"""Random chains, and a way to scan with one, for the tests of every back end."""

import numpy as np

from melodyhmm.align.chain.graph import FLOOR, FULL_SCORE, START, Chain, fixed_point
from melodyhmm.align.chain.scanner import Scanner, running_sums
from melodyhmm.features.bands import FULL_SALIENCE
from melodyhmm.runtime.devices import CPU
from melodyhmm.runtime.transfers import upload


def random_case(seed, nodes=6, rates=5, frames=150, longest=40):
    """Make a chain with some skips and early endings, and salience of seven rows for it."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest, (nodes, rates))
    origins = [sorted({node - 1, *rng.integers(START, node, rng.integers(3))}) for node in range(nodes)]
    all_origins = np.concatenate(origins)
    rows = rng.integers(5, size=nodes)
    stretches, gains = fixed_point(lengths, rng.uniform(0, FULL_SCORE / nodes, (nodes, 1)))
    chain = Chain(
        rows=rows,
        lengths=lengths,
        stretches=stretches,
        gains=gains,
        first_edge=np.cumsum([0, *map(len, origins)]),
        origins=all_origins,
        edge_scores=-rng.integers(100, size=len(all_origins)),
        start_scores=-rng.integers(100, size=rates),
        move_costs=np.sort(rng.integers(80, size=rng.integers(3))),
        final_scores=np.r_[np.where(rng.random(nodes - 1) < 0.3, -20, FLOOR), 0],
    )
    salience = rng.integers(FULL_SALIENCE + 1, size=(frames, 7), dtype=np.uint8)
    return Chain(*(table.astype(np.int32) for table in chain)), salience


def scan(chain, salience, shifts, compiled=True, device=CPU):
    """Give the best score at each boundary, and the index of its shift, as arrays."""
    scanner = Scanner(running_sums(upload(salience, device), compiled), chain.longest, compiled)
    return [table.cpu().numpy() for table in scanner.scan(chain, np.array(shifts))]

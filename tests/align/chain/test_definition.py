import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.align.chain.graph import (
    FLOOR,
    NO_PATH,
    START,
)
from tests.align.chain.cases import random_case, scan


def best_by_listing(chain, salience, shift, end):
    """Every sequence of nodes with every sequence of rates, in real arithmetic."""

    def routes(node):
        for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
            for nodes, score in [([], 0)] if chain.origins[edge] == START else routes(chain.origins[edge]):
                yield [*nodes, node], score + chain.edge_scores[edge]

    best = -np.inf
    for last in np.flatnonzero(chain.final_scores > FLOOR):
        for nodes, edges in routes(last):
            for rates in itertools.product(range(len(chain.start_scores)), repeat=len(nodes)):
                moves = np.abs(np.diff(rates))
                ends = np.cumsum([0, *chain.lengths[nodes, rates]])
                if ends[-1] <= end and moves.max(initial=0) <= len(chain.move_costs):
                    ends += end - ends[-1]
                    score = (
                        edges
                        + chain.final_scores[last]
                        + chain.start_scores[rates[0]]
                        - sum(chain.move_costs[:m].sum() for m in moves)
                    )
                    for node, rate, first, stop in zip(nodes, rates, ends, ends[1:], strict=False):
                        total = int(salience[first:stop, (chain.rows[node] + shift) % 7].sum())
                        score += total * int(chain.stretches[node, rate]) * int(chain.gains[node, rate]) / 65536
                    best = max(best, score)
    return best


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_definition_equals_listing_every_path(seed):
    chain, salience = random_case(seed, nodes=4, rates=3, frames=40, longest=12)
    scores, _ = scan(chain, salience, [4], compiled=False)
    for end in (0, 7, 23, 40):
        expected = best_by_listing(chain, salience, 4, end)
        assert scores[end] < NO_PATH if expected == -np.inf else expected - 4 <= scores[end] <= expected

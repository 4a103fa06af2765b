import pickle

import numpy as np
import pytest

from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.ranking import distinct_rows, shortlist


def random_table(seed, rows=60):
    rng = np.random.default_rng(seed)
    query, part, channel, spare = rng.integers(2, size=(4, rows))
    start = rng.uniform(0, 20, rows)
    columns = {"start": start, "end": start + rng.uniform(1, 4, rows), "score": rng.random(rows)}
    return Candidates.of(query=query, part=part << 24, channel=channel, spare=spare, **columns)


def rows_of(table):
    columns = (table.query, -table.score, table.part, table.start, table.end, table.channel, table.spare)
    return list(zip(*(column.tolist() for column in columns), strict=True))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("most", [3, 100])
@pytest.mark.parametrize("compiled", [True, False])
def test_distinct_equals_trying_every_pair(seed, most, compiled):
    kept = []
    for row in sorted(rows_of(table := random_table(seed))):
        query, _, part, start, end, *_ = row
        rivals = [(other[3], other[4]) for other in kept if (other[0], other[2]) == (query, part)]
        apart = all(
            min(end, last) - max(start, first) <= 0.4 * min(end - start, last - first) for first, last in rivals
        )
        kept += [row] * (apart and sum(other[0] == query for other in kept) < most)
    assert rows_of(table[distinct_rows(table, most, compiled=compiled)]) == kept


@pytest.mark.parametrize("seed", range(3))
def test_a_shortlists_core_is_the_same_for_any_size(seed):
    table = random_table(seed, 120)
    cores = [[row for row in rows_of(shortlist(table, size, 3)) if not row[-1]] for size in (3, 6, 120)]
    assert cores[0] == cores[1] == cores[2]
    assert (len(cores[0]), len(shortlist(table, 120, 3))) == (2 * 2 * 3, 120)


def test_tables_with_different_notes_join_and_travel():
    short, long = (random_table(0, 2).where(notes=np.ones((2, notes, 3))) for notes in (1, 4))
    joined = pickle.loads(pickle.dumps(Candidates.joined([short, short[:0], long])[1:]))
    assert joined.note_counts.tolist() == [1, 4, 4]
    assert rows_of(joined) == rows_of(short)[1:] + rows_of(long)

"""Index the runs of four notes in a collection, to say where in millions of notes a melody is worth aligning.

A run's *cell* is its *shape*, which is its three intervals to the nearest semitone and in any octave, and its *rhythm*,
which is the classes of its two ratios of lengths. Repeated notes count as one. The index lists, for each cell, the
*postings* at which such a run starts. ``docs/scale.md`` describes its stored form.

A query is read as runs in several ways, since any of its notes may be an extra one. Each of its notes votes for every
cell that the runs from it may be a poor performance of, by the log of their likelihood ratio. The votes add up along
diagonals, on which the query's first note has one place in the collection.

A *reading* is one such way to take a run from the query. A *voter* is the query's note with which a reading starts, and
a *bin* is a few neighbouring diagonals whose votes are added together.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import kernel

# These define the cells, and so the stored index.
_NOTES = 4  # the notes in a run
_PITCH_CLASSES = 12
_LENGTH_CLASSES = 5  # far shorter than the note before, shorter, as long, longer, and far longer
_SHAPES = _PITCH_CLASSES ** (_NOTES - 1)
_RHYTHMS = _LENGTH_CLASSES ** (_NOTES - 2)
CELLS = _SHAPES * _RHYTHMS
_CLASS_EDGES = (0.3, 1.29)  # the octaves of a ratio of lengths that part its classes, around 3 to 2 and 2 to 1
_SAME_PITCH = 0.45  # semitones, within which a note repeats the one before
_SHORTEST_SECONDS = 1e-3  # a shorter note counts as this, so that its ratios are bounded

# These say how a query is read as runs.
_FEWEST_RUNS = 3  # at least so many notes must start a run, or else the query says too little
_MOST_RUNS = 255  # at most so many may, since a voter's number must fit in a byte
_WIDEST_RUN = 7  # the most notes that a run may span, with those that it leaves out
_RUNS_FROM_A_NOTE = 6  # so many of the likeliest runs from each note are kept
_LEAST_ODDS = 0.02  # a less likely run is dropped
_RETURN_ODDS = 0.7  # the least odds that a note is extra, if it only goes back to the pitch before
# The octaves of the written ratios that each class of lengths stands for.
_CLASS_RANGES = np.array([(-np.inf, -1.58), (-1, -0.58), (0, 0), (0.58, 1), (1.58, np.inf)])

# These say how it votes.
_REACH = 2  # the most semitones from an interval of the query to one that it votes for
_TAIL = 4.0  # the degrees of freedom of the errors, which follow Student's t
_VOTE_UNIT = 1 / 32  # nats; votes are whole numbers
_STAMP_BITS = 8  # a bin's lowest bits tell who voted there last, and the others are its total
_DIAGONALS = 2  # the diagonals that share a bin of votes
_MARGIN = 2  # notes that are added to each side of a bin's stretch
_SAMPLED = 100  # about so many of the best bins are in the sample that sets their least total

# The columns of a reading.
_FIRST_NOTE = 0
_ODDS = 1
_FIRST_PITCH = 2
_FIRST_RHYTHM = _FIRST_PITCH + _NOTES


def _ways_to_leave_notes_out() -> tuple[NDArray, NDArray, NDArray]:
    """List the ways to choose a run from ``_WIDEST_RUN`` notes, always with the first of them.

    Returns:
        The notes that each way keeps, ``[ways, _NOTES]``. Then two ``[ways, _WIDEST_RUN]`` tables: the latest kept note
        at or before each note, and whether each note lies inside the run but is left out.
    """
    notes = np.arange(_WIDEST_RUN)
    kept = np.array([(0, *later) for later in combinations(range(1, _WIDEST_RUN), _NOTES - 1)])
    latest_kept = np.array([way[way.searchsorted(notes, "right") - 1] for way in kept])
    is_left_out = (notes > latest_kept) & (notes < kept[:, -1:])
    return kept, latest_kept, is_left_out


_KEPT, _LATEST_KEPT, _IS_LEFT_OUT = _ways_to_leave_notes_out()


class Runs(NamedTuple):
    """The index of a table of notes. All its arrays are int32."""

    changes: NDArray  # the row of each leading note that changes the pitch, and then the number of rows
    edges: NDArray  # [CELLS + 1]: cell c has the postings from edges[c] to edges[c + 1]
    postings: NDArray  # the first note of each run, as a position in `changes`


class Slack(NamedTuple):
    """How far a kind of query strays from the tune."""

    pitch: float  # the spread of a note's error, in semitones
    length: float  # the spread of the error in a ratio of lengths, in octaves
    extra_note: float  # the odds that a note of the usual length is an extra one
    brevity: float = 0.0  # those odds grow by this power of a note's shortness
    opening: float = 0.0  # nats; how much likelier the query is to start where a part does than at another place


@kernel()
def index_runs(first_rows: NDArray, leads: NDArray, starts: NDArray, pitches: NDArray) -> Runs:
    """Index a table of notes. No run spans two parts.

    Args:
        first_rows: ``[parts + 1]``. Part ``i`` has the rows from ``first_rows[i]`` to ``first_rows[i + 1]``.
        leads: ``[rows]``. It is above zero for the notes of a part's leading line, and only those are indexed.
        starts: ``[rows]`` seconds.
        pitches: ``[rows]`` semitones.
    """
    changes = np.empty(len(leads) + 1, np.int32)
    cells = np.full(len(leads), -1, np.int32)  # the cell of the run that starts at each change of pitch, or -1
    edges = np.zeros(CELLS + 1, np.int32)
    count = 0
    for part in range(len(first_rows) - 1):
        first = count
        for row in range(first_rows[part], first_rows[part + 1]):
            if leads[row] > 0 and (count == first or abs(pitches[row] - pitches[changes[count - 1]]) > _SAME_PITCH):
                changes[count] = row
                count += 1
        for change in range(first, count - _NOTES + 1):
            cells[change] = _cell(changes[change : change + _NOTES], starts, pitches)
            edges[cells[change] + 1] += 1
    changes[count] = len(leads)

    # This is a counting sort of the runs by their cells.
    edges[:] = np.cumsum(edges)
    postings = np.empty(edges[-1], np.int32)
    next_free = edges.copy()
    for change in range(count):
        cell = cells[change]
        if cell >= 0:
            postings[next_free[cell]] = change
            next_free[cell] += 1
    return Runs(changes[: count + 1].copy(), edges, postings)


@kernel()
def _cell(rows: NDArray, starts: NDArray, pitches: NDArray) -> int:
    """Compute the number of the cell to which the run in four ``rows`` of the table belongs.

    Its digits are the three intervals, in base 12, and then the two classes of lengths, in base 5.
    """
    cell = 0
    for note in range(1, _NOTES):
        interval = round(pitches[rows[note]] - pitches[rows[note - 1]])
        cell = cell * _PITCH_CLASSES + interval % _PITCH_CLASSES
    for note in range(1, _NOTES - 1):
        length_before = float(starts[rows[note]]) - float(starts[rows[note - 1]])
        length = float(starts[rows[note + 1]]) - float(starts[rows[note]])
        octaves = math.log2(max(length, _SHORTEST_SECONDS) / max(length_before, _SHORTEST_SECONDS))
        classes_from_even = (abs(octaves) > _CLASS_EDGES[0]) + (abs(octaves) > _CLASS_EDGES[1])
        length_class = _LENGTH_CLASSES // 2 + (classes_from_even if octaves > 0 else -classes_from_even)
        cell = cell * _LENGTH_CLASSES + length_class
    return cell


def readings_of(melody: Melody, slack: Slack) -> tuple[NDArray, int] | None:
    """List the ways to read a melody as runs, or give ``None`` if it has too few of them.

    Returns:
        The readings, in the order of their first notes, and the melody's number of changes of pitch. A reading is a row
        with the run's first note, its odds, its four pitches, and how well each rhythm fits it.
    """
    starts, pitches, optional, end = _changes_of_pitch(melody)
    lengths = np.diff(starts, append=end)
    # A short note may well be a singer's scoop. The usual length is a mean in which long notes count for more.
    usual_length = lengths @ lengths / lengths.sum()
    extra_odds = slack.extra_note * (usual_length / lengths) ** slack.brevity
    extra_odds = extra_odds.clip(optional, 1)  # an optional note is as likely to be left out as not

    odds, notes = _likeliest_runs(pitches[:_MOST_RUNS], extra_odds)
    first_notes = notes[:, 0]
    if len(set(first_notes.tolist())) < _FEWEST_RUNS:
        return None
    rhythm_fits = _rhythm_fits(starts[notes], slack.length) if melody.has_rhythm else np.ones((len(notes), _RHYTHMS))
    return np.column_stack((first_notes, odds, pitches[notes], rhythm_fits)), len(pitches)


def _changes_of_pitch(melody: Melody) -> tuple[NDArray, NDArray, NDArray, float]:
    """Find the notes of a melody that change its pitch. A choice of several pitch classes has the pitch NaN.

    Returns:
        Those notes' starts in seconds, their pitches, 1 for each that is optional or else 0, and the melody's end.
    """
    starts = []
    pitches: list[float] = []
    optional = []
    time = 0.0
    for note in melody.notes:
        if note.pitches:
            pitch_classes = {round(pitch % 12, 2) for pitch in note.pitches}
            pitch = note.pitches[0] if len(pitch_classes) == 1 else math.nan
            is_repeated = bool(pitches) and abs(pitch - pitches[-1]) <= _SAME_PITCH
            if not is_repeated:
                starts.append(time)
                pitches.append(pitch)
                optional.append(note.optional)
        time += note.seconds
    return np.array(starts), np.array(pitches, float), np.array(optional, float), time


def _likeliest_runs(pitches: NDArray, extra_odds: NDArray) -> tuple[NDArray, NDArray]:
    """Choose the likeliest few runs from each note of a query.

    A run's odds are the product, over the notes that it leaves out, of the odds that the note is an extra one.

    Args:
        pitches: ``[notes]`` semitones. No run keeps a note whose pitch is NaN.
        extra_odds: The odds that each note is extra, from 0 to 1.

    Returns:
        The runs' odds, ``[runs]``, and the numbers of their notes, ``[runs, _NOTES]``.
    """
    # Tables are [first note, way to leave notes out, ...].
    firsts = np.arange(len(pitches))[:, None, None]
    padded = np.r_[pitches, np.full(_WIDEST_RUN, np.nan)]
    notes = firsts + _KEPT
    spanned = (firsts + np.arange(_WIDEST_RUN)).clip(max=len(pitches) - 1)

    goes_back = np.abs(padded[spanned] - padded[firsts + _LATEST_KEPT]) < 2 * _SAME_PITCH
    odds_of_extra = np.maximum(extra_odds[spanned], np.where(goes_back, _RETURN_ODDS, 0))
    odds = np.where(_IS_LEFT_OUT, odds_of_extra, 1).prod(axis=2)
    has_every_pitch = np.isfinite(padded[notes]).all(axis=2)
    odds *= has_every_pitch

    best_ways = np.argsort(-odds, axis=1, kind="stable")[:, :_RUNS_FROM_A_NOTE]
    best_odds = odds[firsts[:, 0], best_ways]
    best_notes = notes[firsts[:, 0], best_ways]
    is_likely = best_odds > _LEAST_ODDS
    return best_odds[is_likely], best_notes[is_likely]


def _rhythm_fits(starts: NDArray, spread: float) -> NDArray:
    """Rate how well each rhythm fits runs with these ``[runs, _NOTES]`` starts, as ``[runs, _RHYTHMS]`` up to 1."""
    # An error is the distance from a ratio of lengths to a class's range. Its fit is Student's t, with a peak of 1.
    ratios = np.diff(np.log2(np.diff(starts)))[..., None]
    lowest, highest = _CLASS_RANGES.T
    errors = (ratios - ratios.clip(lowest, highest)) / spread  # [runs, 2, classes]
    fits = (1 + errors**2 / _TAIL) ** -((_TAIL + 1) / 2)
    return (fits[:, 0, :, None] * fits[:, 1, None]).reshape(len(starts), _RHYTHMS)


def openings_of(runs: Runs, part_edges: NDArray) -> NDArray:
    """Find the bin of each part's opening, which gets the votes of a query that starts where the part does.

    ``part_edges`` is ``[parts + 1]``: each part's first row in the table of notes, and then the number of rows.
    """
    # With rows of another type, numpy would convert all of `changes` first.
    first_rows = part_edges[:-1].astype(runs.changes.dtype)
    return (runs.changes.searchsorted(first_rows) + _MOST_RUNS) // _DIAGONALS


def promising_rows(
    runs: Runs,
    readings: NDArray,
    notes: int,
    slack: Slack,
    windows: int,
    postings: int,
    openings: NDArray | None = None,
) -> NDArray:
    """Find the stretches of the table of notes that get the most votes from a query.

    Args:
        runs: The table's index.
        readings: The ways to read the query as runs, from ``readings_of``.
        notes: The query's number of changes of pitch, from the same call.
        slack: How far the query strays.
        windows: About how many places to choose. Those that overlap are joined.
        postings: About how many postings to read. The greatest votes are counted first.
        openings: The bins at which parts start, from ``openings_of``. They gain ``slack.opening``.

    Returns:
        ``[stretches, 2]``. The first row and the end of each stretch, apart and in order.
    """
    voters, cells, votes = _votes(runs.edges, readings, slack.pitch)
    greatest_first = np.argsort(-votes, kind="stable")
    cell_sizes = runs.edges[cells + 1] - runs.edges[cells]
    affordable = 1 + np.cumsum(cell_sizes[greatest_first]).searchsorted(postings)
    counted = greatest_first[:affordable]
    counted = counted[np.argsort(voters[counted], kind="stable")]
    tallies = _tally(runs, voters[counted], cells[counted], votes[counted])
    if slack.opening and openings is not None:
        # Openings without a vote would all tie, and so might all be chosen.
        voted_for = openings[tallies[openings] > 0]
        tallies[voted_for] += np.uint32(round(slack.opening / _VOTE_UNIT) << _STAMP_BITS)
    bins = _best_bins(tallies, windows)

    # These are positions in `runs.changes`. A bin also has the votes of the one before, so its stretch starts earlier.
    diagonals = bins * _DIAGONALS - _MOST_RUNS
    lows = diagonals - _DIAGONALS - _MARGIN + 1
    highs = diagonals + _DIAGONALS + notes + _MARGIN - 1
    begins_stretch = np.ones(len(lows), bool)
    begins_stretch[1:] = lows[1:] > highs[:-1]
    ends_stretch = np.roll(begins_stretch, -1)
    stretches = np.column_stack((lows[begins_stretch], highs[ends_stretch]))
    return runs.changes[stretches.clip(0, len(runs.changes) - 1)].astype(np.int64)


@kernel(fastmath=True)
def _votes(edges: NDArray, readings: NDArray, spread: float) -> tuple[NDArray, NDArray, NDArray]:
    """Compute each query note's votes, from the likelihood of each cell given all the readings that start with it.

    Args:
        edges: ``Runs.edges``, which tell how common each cell is in the collection.
        readings: The ways to read the query as runs, from ``readings_of``.
        spread: The spread of a note's error of pitch, in semitones.

    Returns:
        Three columns with a row for each note and each cell that it favours: the note, the cell, and the vote in units
            of ``_VOTE_UNIT``.
    """
    choices = 2 * _REACH + 1  # the written intervals that are tried for each sung one
    likelihoods = np.zeros((_SHAPES, _RHYTHMS))
    is_reached = np.zeros(_SHAPES, np.bool_)
    errors = np.zeros(_NOTES)  # each note's error in semitones, if the first is right
    ballots = [(0, 0, 0)]  # numba learns the list's type from this
    ballots.clear()
    for row, reading in enumerate(readings):
        pitches = reading[_FIRST_PITCH:_FIRST_RHYTHM]
        rhythm_fits = reading[_FIRST_RHYTHM:]
        for combination in range(choices ** (_NOTES - 1)):
            # Each digit of the combination chooses one of the written intervals that lie near a sung one.
            digits = combination
            shape = 0
            total = 0.0
            squares = 0.0
            for note in range(1, _NOTES):
                sung = pitches[note] - pitches[note - 1]
                interval = round(sung) + digits % choices - _REACH
                digits //= choices
                shape = shape * _PITCH_CLASSES + interval % _PITCH_CLASSES
                errors[note] = errors[note - 1] + sung - interval
                total += errors[note]
                squares += errors[note] ** 2
            # The key is free, so only the errors' scatter counts. This is Student's t in three dimensions.
            scatter = squares - total**2 / _NOTES
            fit = reading[_ODDS] / (1 + scatter / spread**2 / _TAIL) ** ((_TAIL + _NOTES - 1) / 2)
            is_reached[shape] = True
            for rhythm in range(_RHYTHMS):
                likelihoods[shape, rhythm] += fit * rhythm_fits[rhythm]

        is_last_of_its_note = row + 1 == len(readings) or readings[row + 1, _FIRST_NOTE] != reading[_FIRST_NOTE]
        if is_last_of_its_note:
            _cast_votes(ballots, int(reading[_FIRST_NOTE]), likelihoods, np.flatnonzero(is_reached), edges)
            is_reached[:] = False
    table = np.array(ballots).reshape(-1, 3)
    return table[:, 0], table[:, 1], table[:, 2].astype(np.int16)


@kernel(fastmath=True)
def _cast_votes(
    ballots: list[tuple[int, int, int]], voter: int, likelihoods: NDArray, shapes: NDArray, edges: NDArray
) -> None:
    """Add a note's vote for each cell that explains it better than the collection's runs do on average.

    The vote is ``log(1 + odds)``, where the odds are the cell's likelihood over that average. An empty cell gets none.

    Args:
        ballots: The list to which each ``(voter, cell, vote)`` is appended.
        voter: The note's number in the query.
        likelihoods: ``[_SHAPES, _RHYTHMS]``. The likelihood of each cell. It is left all zero, for the next note.
        shapes: The only rows of ``likelihoods`` that are not zero.
        edges: ``Runs.edges``, which tell how many runs each cell has.
    """
    average = 1e-9
    for shape in shapes:
        for rhythm in range(_RHYTHMS):
            cell = shape * _RHYTHMS + rhythm
            average += likelihoods[shape, rhythm] * (edges[cell + 1] - edges[cell]) / edges[-1]
    for shape in shapes:
        for rhythm in range(_RHYTHMS):
            cell = shape * _RHYTHMS + rhythm
            odds = likelihoods[shape, rhythm] / average
            if odds > 1 and edges[cell + 1] > edges[cell]:
                ballots.append((voter, cell, round(math.log1p(odds) / _VOTE_UNIT)))
            likelihoods[shape, rhythm] = 0


@kernel()
def _tally(runs: Runs, voters: NDArray, cells: NDArray, votes: NDArray) -> NDArray:
    """Add up the votes in bins of diagonals.

    A note counts only once in a bin, by its first vote there. So each note's votes must come together, the greatest
    first. A vote counts in the next bin too, since a missing or an extra note leads from one diagonal to the next.

    ``voters``, ``cells`` and ``votes`` are the columns of ``_votes``. A diagonal's number is the posting less the
    voter, plus ``_MOST_RUNS`` so that it is never negative.

    Returns:
        ``[bins]`` uint32. A bin's lowest byte is the stamp of its latest voter, and the higher ones are its total.
    """
    bins = np.zeros((len(runs.changes) + _MOST_RUNS) // _DIAGONALS + 2, np.uint32)
    for row, cell in enumerate(cells):
        stamp = np.uint32(voters[row] + 1)
        vote = np.uint32(votes[row]) << _STAMP_BITS
        to_diagonal = _MOST_RUNS - voters[row]
        for posting in runs.postings[runs.edges[cell] : runs.edges[cell + 1]]:
            own_bin = np.uint64(posting + to_diagonal) // np.uint64(_DIAGONALS)
            for number in (own_bin, own_bin + np.uint64(1)):
                held = bins[number]
                has_voted = held & 0xFF == stamp
                bins[number] = held if has_voted else (held & ~np.uint32(0xFF)) + vote + stamp
    return bins


def _best_bins(bins: NDArray, most: int) -> NDArray:
    """Give the numbers of about the ``most`` best of the bins that ``_tally`` filled, in order."""
    # The least total comes from a sample, since sorting all the bins would take longer than the voting.
    sample_step = max(1, most // _SAMPLED) | 1
    sample = np.sort(bins[::sample_step] >> _STAMP_BITS)
    rank = max(0, len(sample) - 1 - len(sample) * most // len(bins))
    least_total = max(1, int(sample[rank]))
    return np.flatnonzero(bins >= least_total << _STAMP_BITS)

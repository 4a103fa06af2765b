"""Hold the hand-set numbers of discovering patterns, and those of relating tunes. They are not keys of the config.

A *score* here is that of the drift recursion, in which a perfect note earns about 1.

- A stretch's *full score* is what an exact copy of it would score.
- A *match* is an alignment of a short window of notes with another place. Matches are joined into longer *repeats*.
- An occurrence *saves* its score in nats, less its *address*, which is the nats that it takes to say where it is.
- A *decoy* is random music that moves as the real music does, and shows what chance alone would save.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Standards:
    """The numbers of discovery that differ between written and performed music."""

    nats: float  # the nats that a score of 1 is worth, as a share of the notes' mean surprisal
    least_share: float  # the share of a stretch's full score that an occurrence must reach
    most_missed: float  # the share of a stretch's notes that an occurrence may lack at its two ends, beyond one
    most_vouched: float  # the share of its address that an occurrence can be spared by lying in a longer repeat
    implied_share: float  # what an occurrence counts for if a better pattern implies it
    unphrased_share: float  # what a stretch counts for if it begins and ends at no break
    least_of_best: float  # the share of the best pattern's score under which no other is listed


@dataclass(frozen=True)
class DiscoveryTuning:
    """The numbers that decide which patterns are discovered, in the order in which they are used."""

    # How surprising a note is (`lines`).
    widest_interval: int = 13  # semitones; wider intervals are counted as one kind
    prior_notes: int = 20  # the notes imagined after each interval, moving as any note does, so no step is impossible
    copied_intervals: int = 7  # so many intervals in a row make a copy, if they have come before
    counted_copies: int = 8  # a passage counts as an example of how the music moves only so many times
    least_reward: float = 0.35  # what the most predictable note earns when it comes again
    most_reward: float = 1.5  # what the most surprising one earns

    # Where phrases part (`lines`, `patterns`). A *break* is the time before a note, over the usual one.
    rest_weight: float = 2.0  # silence counts so many times more, since it parts phrases more than a held note does
    local_notes: int = 12  # the usual time is the median over so many notes to each side
    least_break: float = 2.0  # the least break at a phrase's edge
    inner_break_ratio: float = 1.3  # the most that a break inside a phrase may be, over the lesser one at its edges
    most_phrase_breaks: int = 24  # the most such breaks in a phrase, counting those at its edges

    # Finding repeats (`repeats`).
    window_notes: int = 16  # the notes that are aligned with everything else at a time
    hop_notes: int = 8  # the notes from one window's start to the next's
    least_match_score: float = 3.5  # a window's match must score more
    most_matches: int = 40  # the most matches that are kept for a window
    look_back_windows: int = 3  # a match may go on from one so far back, since those between may be much varied
    join_seconds: float = 0.12  # the seconds by which the later match may be out of time
    join_share: float = 0.15  # it may also be out by this share of the time between the two
    join_semitones: float = 1.6  # the most by which the two matches' keys may differ

    # Finding a riff's turns (`near_repeats`, `occurrences`).
    same_pitch: float = 0.5  # two notes, or two keys, are the same if they differ by fewer semitones
    same_gap: float = 0.3  # two times between onsets are the same if their logs differ by less

    # What a stretch's occurrences save (`occurrences`).
    missed_note_cost: float = 0.5  # the score that an occurrence loses for each note that it lacks at its ends
    vouching_share: float = 0.3  # an occurrence in a longer repeat gains this share of the rest's score
    lookalike_share: float = 0.5  # an occurrence is dropped if it saves under this share of what the best one does
    most_shared: float = 0.06  # two occurrences in one part may overlap by this share of the stretch's length
    close_share: float = 0.8  # the share of a riff's full score that each turn of a run must reach
    address_in_run: float = 1.0  # the nats that it takes to name one more turn
    run_slack: float = 0.1  # the share of its length by which a turn may be early or late

    # What chance would save (`patterns`). A decoy is only one draw, so its best is raised by a factor and a margin.
    prior_leaps: float = 3.0  # the leaps to any note that are imagined after each pitch, beside its fresh followers
    occurrence_counts: tuple[int, ...] = (1, 2, 4, 8, 16, 1 << 30)  # each has its own level; the last stands for all
    chance_factor: float = 1.3
    chance_nats: float = 4.0

    # Ranking stretches (`patterns`).
    fewest_notes: int = 5  # the fewest notes in a pattern
    longest_turn: float = 0.75  # a stretch is cut from a run if it comes round again within this share of its length
    # A repeat's faithfulness rises from 0 to 1 between these two shares of the full score.
    faithful_shares: tuple[float, float] = (0.6, 0.9)
    closure: float = 0.4  # how much of a break a faithful repeat's own end is worth
    tried_for_each: int = 400  # the stretches that are tried for each pattern that is asked for
    fewest_asked: int = 25  # fewer patterns count as so many, so that a short list is the start of a longer one
    frequent: int = 10  # a pattern with so many occurrences may have more, which `most_matches` has crowded out
    core_share: float = 0.5  # a note counts for its core if it recurs this share as often as its surest note does

    # Judging a pattern against better ones (`overlaps`).
    near_copy_overlap: float = 0.6  # two occurrences coincide if their overlap is over this share of their union
    near_copy_share: float = 0.5  # a pattern is dropped if this share of its occurrences coincide with better ones
    covered_share: float = 0.75  # a pattern is a mere piece of a better one that covers this share of its time
    most_overlap: float = 0.15  # the share of the shorter of two occurrences that may stick out of or into the other
    crossing_cost: float = 0.75  # the share of its score that a pattern loses if all its occurrences straddle others
    same_place: float = 0.15  # two places are one if their distances in two patterns, as shares, sum to less

    # Whether the other voices come again with a pattern (`textures`).
    recurring_share: float = 0.4  # the share of their notes that must come again
    near_seconds: float = 0.08  # a note counts as the same within this time
    near_semitones: float = 0.6  # and within this interval, in any octave

    # Written music repeats exactly, so by a performance's standards every scrap of a section would be a pattern too.
    written: Standards = Standards(
        nats=0.6,
        least_share=0.6,
        most_missed=0.08,
        most_vouched=0.0,
        implied_share=0.5,
        unphrased_share=0.6,
        least_of_best=0.2,
    )
    performed: Standards = Standards(
        nats=0.75,
        least_share=0.3,
        most_missed=0.3,
        most_vouched=0.5,
        implied_share=0.4,
        unphrased_share=0.2,
        least_of_best=0.0,
    )


@dataclass(frozen=True)
class RelationTuning:
    """The numbers that decide how alike two whole tunes are, and which of them form a group."""

    least_note_share: float = 1 / 8  # the track with a piece's tune has at least this share of the busiest one's notes

    # Putting a query's relatives first among its hits (`tasks.search_relatives`).
    longest_seconds: float = 600.0  # a longer piece is not taken for one tune
    whole_share: float = 0.8  # a query is a whole tune if it lasts for this share of it
    spare_hits: int = 100  # so many extra hits are asked for, since a tune's best few bars may rank far below the whole
    compared_notes: int = 6000  # the notes of all the tunes that are compared; the time grows as their square
    faintest_relative: float = 0.15  # a tune that is less alike does not move up

    # Aligning two tunes.
    section_notes: int = 96  # a longer tune is aligned a section at a time, so its sections may come in any order
    luck: float = 2.0  # the score that a section reaches in any tune, which does not count
    least_full_score: float = 8.0  # a tune's score with itself counts as no less, since a short one is like too many

    # Blending in the similarities of their nearest relatives.
    neighbours: int = 5  # how many of a tune's nearest relatives are blended in
    unrelated: float = 0.25  # a relative weighs what its similarity has above this
    least_own_weight: float = 0.1  # a tune itself weighs as much as its nearest relative, but no less than this
    direct_share: float = 0.25  # the share of the blend that is the two tunes' own similarity

    # Grouping.
    same_tune: float = 0.3  # the least mean similarity at which two groups join
    near_copy: float = 0.6  # the same for the settings of a tune in a track list's book, if their titles differ


DISCOVERY = DiscoveryTuning()
RELATING = RelationTuning()

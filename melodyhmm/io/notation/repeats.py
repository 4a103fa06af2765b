"""The order in which a score's bars are played."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import groupby

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import JUMPS, MOST_NOTES, MOST_PASSES, Bar, Mark

_SIGNPOSTS = (Mark.SEGNO, Mark.CODA, Mark.TO_CODA)
_DEEPEST = 4  # of repeats inside each other


def played_bars(bars: list[Bar], order: list[str]) -> list[Bar]:
    """With repeats, endings, jumps and the ``order`` of sections written out."""
    starts = [at for at, bar in enumerate(bars) if bar.section is not None]
    sections = {bars[at].section: bars[at:end] for at, end in zip(starts, [*starts[1:], len(bars)], strict=False)}
    if order and set(order) <= sections.keys() and len(sections) == len(starts):
        runs = [*([bars[: starts[0]]] if starts[0] else []), *(sections[name] for name in order)]
    else:
        runs = [bars]
    played, allowed = [], min(MOST_PASSES * sum(1 + len(bar.notes) for bar in bars), MOST_NOTES)
    for bar, is_played in (step for run in runs for step in _steps(run)):
        if (allowed := allowed - 1 - is_played * len(bar.notes)) < 0:
            raise InputError(f"endless repeats: the limit is {MOST_PASSES} times the written notes, and {MOST_NOTES:,}")
        played += [bar] * is_played
    # However the signs were meant, what is written can then be found.
    reached = set(map(id, played))
    return played + [bar for bar in bars if id(bar) not in reached and bar.notes]


def _last_passes(bars: list[Bar]) -> list[int]:
    """For each bar of an ending, the highest number in its run of endings; for any other, 0.

    Numbered bars in which no repeat closes, nor just before, are no endings.
    """
    lasts: list[int] = []
    for members in (list(run) for _, run in groupby(bars, lambda bar: bool(bar.endings))):
        is_repeated = any(
            bar.closes or bar.marks & JUMPS for bar in bars[max(0, len(lasts) - 1) : len(lasts) + len(members)]
        )
        lasts += [is_repeated * max(max(bar.endings, default=0) for bar in members)] * len(members)
    return lasts


class _Repeats:
    """Where the player would go back to, and on which pass they are."""

    def __init__(self, start: int) -> None:
        self.start, self.turn, self.is_open, self.outer = start, 1, False, list[tuple[int, int]]()

    def arrive(self, at: int, bar: Bar, before: Bar | None, after_endings: bool) -> None:
        is_parted = bar.follows_double_bar and not (before and before.closes)
        if after_endings:
            self.leave(at)
        if bar.opens:
            self.outer = [*self.outer[-_DEEPEST:], (self.start, self.turn)] if self.is_open and not is_parted else []
            self.start, self.turn, self.is_open = at, 1, True
        elif is_parted and not (self.is_open or bar.endings or self.turn > 1):
            self.start = at

    def leave(self, at: int) -> None:
        self.is_open = bool(self.outer)
        self.start, self.turn = self.outer.pop() if self.outer else (at, 1)


def _steps(bars: list[Bar]) -> Iterator[tuple[Bar, bool]]:
    """Each bar that the player comes to, and whether it is played.

    Each jump is taken once. Nothing is repeated from there until the coda, the Fine, or the jump's own bar. What
    follows a jump that has ended at its Fine is a new movement.
    """
    lasts, repeats, taken = _last_passes(bars), _Repeats(0), -1
    segnos, codas, leaps = ([at for at, bar in enumerate(bars) if mark in bar.marks] for mark in _SIGNPOSTS)
    at, movement, went_back = 0, 0, False
    jump: int | None = None  # the one that the player has come from
    while at < len(bars):
        bar = bars[at]
        if not went_back:
            repeats.arrive(at, bar, bars[at - 1] if at else None, at > 0 and bool(lasts[at - 1]) and not lasts[at])
        is_played = not lasts[at] or (repeats.turn if jump is None else max(2, lasts[at])) in bar.endings
        went_back = False
        yield bar, is_played
        if jump is not None:
            coda = codas[bisect_right(codas, jump)] if codas and codas[-1] > jump else jump + 1
            has_coda = jump + 1 < len(bars) and Mark.CODA in bars[jump + 1].marks
            is_to_coda = has_coda and bisect_left(leaps, at) < bisect_right(leaps, jump)
            if is_played and Mark.FINE in bar.marks and not is_to_coda:
                at = movement = jump + 1
            elif is_played and Mark.TO_CODA in bar.marks and coda < len(bars):
                at = coda
            else:
                at += 1
            if at > jump:
                jump, repeats = None, _Repeats(at)
        elif is_played and bar.closes and repeats.turn < max(bar.closes, lasts[at]):
            at, repeats.turn, went_back = repeats.start, repeats.turn + 1, True
        elif is_played and bar.marks & JUMPS and at > taken:
            # The first sign since the last jump, or else the latest.
            sign = min(bisect_right(segnos, taken), bisect_right(segnos, at) - 1)
            is_to_sign = Mark.DAL_SEGNO in bar.marks and sign >= 0 and segnos[sign] >= movement
            jump, taken, at = at, at, segnos[sign] if is_to_sign else movement
        else:
            at += 1
            if is_played and bar.closes and not lasts[at - 1]:
                repeats.leave(at)

"""The order in which a score's bars are played."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import MOST_NOTES, MOST_PASSES, Bar, Mark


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
    return played


def _last_passes(bars: list[Bar]) -> list[int]:
    """For each bar of an ending, the highest number in its run of endings; for any other, 0."""
    lasts = []
    for _, run in groupby(bars, lambda bar: bool(bar.endings)):
        lasts += [max(max(bar.endings, default=0) for bar in members)] * len(members) if (members := list(run)) else []
    return lasts


def _steps(bars: list[Bar]) -> Iterator[tuple[Bar, bool]]:
    """Each bar that the player comes to, and whether it is played. After a jump, nothing is repeated."""
    lasts, codas = _last_passes(bars), [at for at, bar in enumerate(bars) if Mark.CODA in bar.marks]
    segno = next((at for at, bar in enumerate(bars) if Mark.SEGNO in bar.marks), 0)
    at, start, turn, is_open, jumped, went_back = 0, 0, 1, False, False, False
    while at < len(bars):
        bar = bars[at]
        if not went_back:
            after_endings = at > 0 and bool(bars[at - 1].endings) and not bar.endings
            implied = bar.follows_double_bar and not (is_open or bar.endings or turn > 1)
            if bar.opens or after_endings or implied:
                start, turn, is_open = at, 1, bar.opens
        went_back = False
        is_played = not bar.endings or (max(2, lasts[at]) if jumped else turn) in bar.endings
        yield bar, is_played
        if not is_played:
            at += 1
        elif bar.closes and not jumped and turn < max(bar.closes, lasts[at]):
            at, turn, went_back = start, turn + 1, True
        elif jumped and Mark.FINE in bar.marks:
            return
        elif jumped and Mark.TO_CODA in bar.marks and codas and codas[-1] > at:
            at = codas[bisect_right(codas, at)]
        elif not jumped and bar.marks & {Mark.DA_CAPO, Mark.DAL_SEGNO}:
            at, jumped = segno if Mark.DAL_SEGNO in bar.marks else 0, True
        else:
            at += 1
            if bar.closes and not bar.endings:
                start, turn, is_open = at, 1, False

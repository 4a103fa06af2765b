"""Working out the order in which a score's bars are played, from its repeats, endings, jumps and sections.

A *pass* is one time through a repeat, counted from 1. An *ending* is bars that are played only on certain passes, such
as a first-time bar. A *jump* is a da capo or a dal segno. A *strain* is a section of a tune that begins at a double bar
line, and a *system* is one row of bars that runs through the whole piece.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import groupby, pairwise

from melodyhmm.errors import InputError
from melodyhmm.io.notation.bars import JUMPS, MOST_NOTES, Bar, Signpost

_MOST_PASSES = 32  # the most times that a bar may be played, on average
_DEEPEST_NESTING = 4  # a bound on how many repeats may lie inside each other


def played_bars(bars: list[Bar], section_order: list[str]) -> list[Bar]:
    """List a system's bars in the order in which they are played. A bar that is repeated is listed again.

    Bars that have notes but are never reached are put at the end, so that a search can find them even if the signs
    were meant otherwise.

    Args:
        bars: The bars as they are written.
        section_order: The names of the sections as they are played, if the score lists them.

    Raises:
        InputError: If the repeats make the piece far longer than it is written.
    """
    written_size = sum(1 + len(bar.notes) for bar in bars)
    size_left = min(_MOST_PASSES * written_size, MOST_NOTES)
    played = []
    for section in _sections_in_order(bars, section_order):
        for bar, is_played in _Player(section).walk():
            # A bar that is skipped counts too, because it takes time to skip.
            size_left -= 1
            if is_played:
                size_left -= len(bar.notes)
                played.append(bar)
            if size_left < 0:
                raise InputError(
                    f"endless repeats: the limit is {_MOST_PASSES} times the written notes, and {MOST_NOTES:,}"
                )
    reached = {id(bar) for bar in played}
    unreached = [bar for bar in bars if bar.notes and id(bar) not in reached]
    return played + unreached


def _sections_in_order(bars: list[Bar], order: list[str]) -> list[list[Bar]]:
    """Cut the bars into sections and arrange them in the ``order`` of their names, after any introduction.

    The bars stay as one section if there is no order, if it names a section that is missing, or if two sections have
    the same name.
    """
    starts = [index for index, bar in enumerate(bars) if bar.section is not None]
    sections = {bars[start].section: bars[start:stop] for start, stop in pairwise([*starts, len(bars)])}
    has_unique_names = len(sections) == len(starts)
    if not (order and has_unique_names and all(name in sections for name in order)):
        return [bars]
    introduction = bars[: starts[0]]
    ordered = [sections[name] for name in order]
    return [introduction, *ordered] if introduction else ordered


def _last_passes(bars: list[Bar]) -> list[int]:
    """Find, for each bar of an ending, the number of its repeat's last pass.

    That is the highest number among the endings that stand together: 2 for every bar of a first and a second ending.
    Numbered bars count as endings only if a repeat closes or a jump is made among them, or in the bar just before.

    Returns:
        A number for each bar, which is 0 if the bar is in no ending.
    """
    last_passes: list[int] = []
    for is_numbered, members in groupby(bars, key=lambda bar: bool(bar.endings)):
        run = list(members)
        start = len(last_passes)
        with_bar_before = bars[max(0, start - 1) : start + len(run)]
        last_pass = 0
        if is_numbered and any(bar.repeat_passes or bar.signposts & JUMPS for bar in with_bar_before):
            last_pass = max(max(bar.endings) for bar in run)
        last_passes += [last_pass] * len(run)
    return last_passes


def _bars_with(signpost: Signpost, bars: list[Bar]) -> list[int]:
    """List the indices of the bars that have a signpost."""
    return [index for index, bar in enumerate(bars) if bar.signposts and signpost in bar.signposts]


class _RepeatState:
    """Where a repeat sign would send the player back to, and which pass they are on.

    Attributes:
        start: The index of the bar to go back to.
        current_pass: The pass over the bars from there, from 1.
    """

    def __init__(self, start: int) -> None:
        self.start = start
        self.current_pass = 1
        self._was_opened = False  # whether a sign marks the start, which is otherwise inferred
        self._outer: list[tuple[int, int]] = []  # the start and the pass of each repeat that this one lies in

    def enter(self, index: int, bar: Bar, previous: Bar | None) -> None:
        """Update the state as the player comes to a bar other than by a repeat sign. A repeat may begin there.

        An opening sign inside a repeat that also had one begins a nested repeat, unless a new strain begins there too.

        Args:
            index: The bar's index.
            bar: The bar.
            previous: The bar that is written before it, if any.
        """
        closes_before = previous is not None and previous.repeat_passes > 0
        begins_strain = bar.follows_double_bar and not closes_before
        if bar.opens_repeat:
            if self._was_opened and not begins_strain:
                self._outer = [*self._outer[-_DEEPEST_NESTING:], (self.start, self.current_pass)]
            else:
                self._outer = []
            self.start = index
            self.current_pass = 1
            self._was_opened = True
        elif begins_strain and not (self._was_opened or bar.endings or self.current_pass > 1):
            # A repeat with no opening sign goes back to the latest double bar.
            self.start = index

    def leave(self, index: int) -> None:
        """Finish a repeat, and go on with the one around it, or else begin anew from bar ``index``."""
        self._was_opened = bool(self._outer)
        if self._outer:
            self.start, self.current_pass = self._outer.pop()
        else:
            self.start = index
            self.current_pass = 1


class _Player:
    """A simulated player, who goes through some bars and follows their repeat signs and jumps.

    Each jump is taken once. After it nothing is repeated until the coda, the Fine, or the jump's own bar. What follows
    a jump that has ended at its Fine is a new movement, which is where a later da capo goes back to.
    """

    def __init__(self, bars: list[Bar]) -> None:
        self._bars = bars
        self._last_passes = _last_passes(bars)
        # All of these are indices of bars.
        self._segnos = _bars_with(Signpost.SEGNO, bars)
        self._codas = _bars_with(Signpost.CODA, bars)
        self._coda_leaps = _bars_with(Signpost.TO_CODA, bars)
        self._position = 0
        self._movement_start = 0
        self._latest_jump = -1

        self._is_after_jump = False  # whether the player has taken that jump, and has not yet come past it again
        self._repeat = _RepeatState(0)

    def walk(self) -> Iterator[tuple[Bar, bool]]:
        """Yield each bar that the player comes to, with whether it is played. An ending for another pass is not."""
        has_gone_back = False
        while self._position < len(self._bars):
            bar = self._bars[self._position]
            if not has_gone_back:
                self._arrive(bar)
            has_gone_back = False
            is_played = self._is_played(bar)
            yield bar, is_played

            if self._is_after_jump:
                self._go_on_after_jump(bar, is_played)
            elif not is_played:
                self._position += 1
            elif bar.repeat_passes and self._has_passes_left(bar):
                self._position = self._repeat.start
                self._repeat.current_pass += 1
                has_gone_back = True
            elif bar.signposts & JUMPS and self._position > self._latest_jump:
                self._jump(bar)
            else:
                # A repeat that has endings is left only after the last of them.
                if bar.repeat_passes and not self._last_passes[self._position]:
                    self._repeat.leave(self._position + 1)
                self._position += 1

    def _arrive(self, bar: Bar) -> None:
        """Leave a repeat whose endings are over, and enter any that begins at this bar."""
        position = self._position
        previous = self._bars[position - 1] if position else None
        if position and self._last_passes[position - 1] and not self._last_passes[position]:
            self._repeat.leave(position)
        self._repeat.enter(position, bar, previous)

    def _is_played(self, bar: Bar) -> bool:
        """Check whether the current bar is played on this pass, or is skipped as an ending for another.

        After a jump only the last ending is played. A first ending is skipped even if there is no second.
        """
        last_pass = self._last_passes[self._position]
        if not last_pass:
            return True
        current_pass = max(2, last_pass) if self._is_after_jump else self._repeat.current_pass
        return current_pass in bar.endings

    def _has_passes_left(self, bar: Bar) -> bool:
        """Check whether the repeat that closes here is played again, by its own count or by its endings' numbers."""
        return self._repeat.current_pass < max(bar.repeat_passes, self._last_passes[self._position])

    def _jump(self, bar: Bar) -> None:
        """Take a da capo or a dal segno. If the movement has no segno, a dal segno goes to its start."""
        # The segno that is meant is the first since the last jump, or else the latest.
        first_since_jump = bisect_right(self._segnos, self._latest_jump)
        latest = bisect_right(self._segnos, self._position) - 1
        segno = min(first_since_jump, latest)
        destination = self._movement_start
        if Signpost.DAL_SEGNO in bar.signposts and segno >= 0:
            destination = max(destination, self._segnos[segno])
        self._latest_jump = self._position
        self._is_after_jump = True
        self._position = destination

    def _go_on_after_jump(self, bar: Bar, is_played: bool) -> None:
        """Move on from a bar that is played again after a jump: to the next movement, the coda or the next bar."""
        after_jump = self._latest_jump + 1
        if is_played and Signpost.FINE in bar.signposts and not self._is_bound_for_coda():
            self._position = after_jump
            self._movement_start = after_jump
        elif is_played and Signpost.TO_CODA in bar.signposts and after_jump < len(self._bars):
            # A coda that has no sign follows the jump.
            next_coda = bisect_right(self._codas, self._latest_jump)
            self._position = self._codas[next_coda] if next_coda < len(self._codas) else after_jump
        else:
            self._position += 1
        if self._position >= after_jump:
            self._is_after_jump = False
            self._repeat = _RepeatState(self._position)

    def _is_bound_for_coda(self) -> bool:
        """Check whether the player will leap to a coda, and so should play on through a Fine.

        That is so if a coda begins just after the latest jump, and a "to coda" lies between the current bar and the
        jump.
        """
        after_jump = self._latest_jump + 1
        if after_jump >= len(self._bars) or Signpost.CODA not in self._bars[after_jump].signposts:
            return False
        return bisect_left(self._coda_leaps, self._position) < bisect_left(self._coda_leaps, after_jump)

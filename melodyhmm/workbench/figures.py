"""The list of figures, each with its name, its colour and its key, and the file that keeps it.

Marks name their figure, but proposals give its *number*. That stays when the figure is renamed or merged, so the
proposals follow even if that happens while they are being made.
"""

import re
import string
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import InputError, Unknown, printable
from melodyhmm.io.labels.label import class_name
from melodyhmm.io.labels.marked import checked_label
from melodyhmm.workbench.documents import reading_document, write_document

FORMAT_VERSION = 1
FIGURES_FILE = "melodyhmm-figures.json"
# The page's own commands have the other small letters.
KEYS = "1234567890abdefghmqtxy" + string.ascii_uppercase
# These can be seen on both a light and a dark page, and neighbours differ in hue as well as in lightness.
COLOURS = (
    *("#2f7ed8", "#e8710a", "#1f9e6e", "#d6408b", "#8a5cd6", "#c39a00", "#12a3b8", "#d9443a"),
    *("#6f9a1b", "#5868e0", "#a8693a", "#b84fc4", "#4d8a94", "#e07a72", "#7d8a57", "#8b7fa8"),
)
_COLOUR = re.compile("#[0-9a-fA-F]{6}")


class Figure(NamedTuple):
    """One figure.

    Attributes:
        number: It is never given to another figure.
        name: The label of its marks.
        colour: As ``#rrggbb``.
        key: The character that marks it, or ``None`` if it has none.
        merged: The numbers of the figures that have been merged into it.
    """

    number: int
    name: str
    colour: str
    key: str | None
    merged: tuple[int, ...] = ()


class FigureList(NamedTuple):
    """The figures in the order in which they were made, and the last number given. Methods return changed copies."""

    figures: tuple[Figure, ...] = ()
    last_number: int = 0

    @classmethod
    def read(cls, folder: Path) -> "FigureList":
        """Read the list in a folder of marks. A folder that has none has an empty one."""
        path = folder / FIGURES_FILE
        if not path.is_file():
            return cls()
        with reading_document(path, FORMAT_VERSION, "delete it, and the figures will be taken from the marks") as kept:
            figures = [Figure(**figure | {"merged": tuple(figure["merged"])}) for figure in kept["figures"]]
            return cls(tuple(figures), int(kept["last_number"]))

    def write(self, folder: Path) -> None:
        content = {"last_number": self.last_number, "figures": [figure._asdict() for figure in self.figures]}
        write_document(folder / FIGURES_FILE, FORMAT_VERSION, content)

    def find(self, name: str) -> Figure | None:
        return next((figure for figure in self.figures if figure.name == class_name(name)), None)

    def named(self, name: str) -> Figure:
        """Return the figure that has a name, or raise ``Unknown``."""
        figure = self.find(name)
        if figure is None:
            raise Unknown(f"there is no figure called '{printable(name)}'")
        return figure

    def names_by_number(self) -> dict[int, str]:
        """Give the present name of each number that has not been deleted."""
        return {number: figure.name for figure in self.figures for number in (figure.number, *figure.merged)}

    def including(self, names: Iterable[str]) -> "FigureList":
        """Add a figure for each of the names that has none, with a free key and the least used colour."""
        figures = list(self.figures)
        number = self.last_number
        for name in sorted(set(names) - {figure.name for figure in figures}):
            number += 1
            colours = [figure.colour for figure in figures]
            keys = {figure.key for figure in figures}
            free_key = next((key for key in KEYS if key not in keys), None)
            figures.append(Figure(number, name, min(COLOURS, key=colours.count), free_key))
        return FigureList(tuple(figures), number)

    def with_colour(self, name: str, colour: str) -> "FigureList":
        if not _COLOUR.fullmatch(colour):
            raise InputError("a colour must be written as #rrggbb")
        return self._with(self.named(name)._replace(colour=colour.lower()))

    def with_key(self, name: str, key: str) -> "FigureList":
        """Give a figure a key. If another figure has that key, the two swap theirs."""
        if len(key) != 1 or key not in KEYS:
            letters = " ".join(filter(str.islower, KEYS))
            raise InputError(f"a figure's key must be a digit, a capital letter, or one of {letters}")
        figure = self.named(name)
        holders = [other._replace(key=figure.key) for other in self.figures if other.key == key]
        return self._with(*holders, figure._replace(key=key))

    def renamed(self, old: str, new: str) -> "FigureList":
        """Rename a figure. If another has the new name, the figure is merged into that one."""
        figure = self.named(old)
        other = self.find(checked_label(new))
        if other is None or other == figure:
            return self._with(figure._replace(name=checked_label(new)))
        return self.without(old)._with(other._replace(merged=(*other.merged, figure.number, *figure.merged)))

    def without(self, name: str) -> "FigureList":
        unwanted = self.named(name)
        return self._replace(figures=tuple(figure for figure in self.figures if figure != unwanted))

    def with_difference(self, before: "FigureList", after: "FigureList") -> "FigureList":
        """Make the change that led from ``before`` to ``after``, and keep whatever else has changed here since."""
        removed = {figure.number for figure in before.figures if figure not in after.figures}
        kept = [figure for figure in self.figures if figure.number not in removed]
        taken = {figure.name for figure in kept}
        added = [figure for figure in after.figures if figure not in before.figures and figure.name not in taken]
        return self._replace(figures=tuple(sorted(kept + added, key=lambda figure: figure.number)))

    def _with(self, *changed: Figure) -> "FigureList":
        """Put each of some figures in the place of the one that has its number."""
        by_number = {figure.number: figure for figure in (*self.figures, *changed)}
        return self._replace(figures=tuple(by_number.values()))

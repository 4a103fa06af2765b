"""The base of everything that a task returns, and of the results that are lists."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, SupportsIndex, TypeVar, overload

from melodyhmm.errors import FileError, import_extra
from melodyhmm.melody import Melody
from melodyhmm.results.findings import PitchCurve

if TYPE_CHECKING:
    import pandas


class Result(ABC):
    """What a task returns. ``skipped`` has the ``file`` and ``reason`` of each file that could not be used."""

    skipped: list[FileError]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""

    @abstractmethod
    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the result as a table. This needs the ``[pandas]`` extra."""


@dataclass
class Context:
    """What the writers of tables, labels and pages need to know of a task, beside the items that it found.

    Attributes:
        lengths: the seconds of each file that was looked at, by its name.
        melodies: the queries of a search, by their names.
        curves: the pitch curve of each whole recording, by its name, if a page is to draw it.
        by_classifier: whether a classifier judged all the hits of a search.
    """

    lengths: dict[str, float] = field(default_factory=dict)
    melodies: dict[str, Melody] = field(default_factory=dict)
    curves: dict[str, PitchCurve] = field(default_factory=dict)
    by_classifier: bool = False


class _Item(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


Item = TypeVar("Item", bound=_Item)


class Results(Result, list[Item]):
    """A result that is a list. A slice of it is a result of the same kind.

    Args:
        items: what was found.
        skipped: the files that could not be used.
        lengths: the seconds of each file that was looked at, by its name.
    """

    _name: ClassVar[str]  # the list's key in JSON
    _columns: ClassVar[tuple[str, ...]]  # the keys of each item's dictionary

    def __init__(
        self, items: Iterable[Item] = (), skipped: Iterable[FileError] = (), lengths: dict[str, float] | None = None
    ) -> None:
        super().__init__(items)
        self.skipped = list(skipped)
        self._context = Context(lengths or {})

    @overload
    def __getitem__(self, index: SupportsIndex) -> Item: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return self._with_items(found) if isinstance(index, slice) else found

    def _with_items(self, items: Iterable[Item]) -> Self:
        """Make a result that has other items, and is otherwise the same."""
        other = copy(self)
        other[:] = items
        return other

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        rows = [item.to_dict() for item in self]
        return {self._name: rows, "skipped": skipped_rows(self.skipped)}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with a row for each item, and the JSON's names as columns. This needs the ``[pandas]`` extra.

        Example:
            >>> hits.to_dataframe().groupby("file").score.max()
        """
        rows = [item.to_dict() for item in self]
        return import_pandas().DataFrame(rows, columns=list(self._columns))


def context_of(results: Results[Any]) -> Context:
    """Return a result's context, which the task fills in and the writers read. It is no part of the public class."""
    return results._context


def columns_of(results: Results[Any]) -> tuple[str, ...]:
    """Return the keys of each item's dictionary, which are known even if there are no items."""
    return results._columns


def skipped_rows(skipped: list[FileError]) -> list[dict[str, str]]:
    """Convert the errors of the files that could not be used into the dictionaries that JSON output lists."""
    return [{"file": problem.file, "reason": problem.reason} for problem in skipped]


def import_pandas() -> ModuleType:
    """Import pandas, or raise an ``InputError`` that says how to install it."""
    return import_extra("pandas", "pandas")

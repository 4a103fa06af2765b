"""What every list of results can do."""

from collections.abc import Iterable
from copy import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self, SupportsIndex, TypeVar, overload

from melodyhmm.errors import FileError, import_extra

if TYPE_CHECKING:
    import pandas

Item = TypeVar("Item")


class Results(list[Item]):
    """A list whose slices are of its own kind. ``skipped`` has the ``file`` and ``reason`` of each unusable file."""

    _name: ClassVar[str]  # of the list in JSON
    _columns: ClassVar[tuple[str, ...]]

    def __init__(self, items: Iterable[Item] = (), skipped: Iterable[FileError] = ()) -> None:
        super().__init__(items)
        self.skipped = list(skipped)

    @overload
    def __getitem__(self, at: SupportsIndex) -> Item: ...

    @overload
    def __getitem__(self, at: slice) -> Self: ...

    def __getitem__(self, at: Any) -> Any:
        found = super().__getitem__(at)
        return self._with(found) if isinstance(at, slice) else found

    def _with(self, items: Iterable[Item]) -> Self:
        (other := copy(self))[:] = items
        return other

    def _rows(self) -> list[dict[str, Any]]:
        return [item.to_dict() for item in self]  # type: ignore[attr-defined]

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        return {self._name: self._rows(), "skipped": skipped_rows(self.skipped)}

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each, with the JSON's names as columns. It needs the ``[pandas]`` extra.

        Example:
            >>> hits.to_dataframe().groupby("file").score.max()
        """
        return import_extra("pandas", "pandas").DataFrame(self._rows(), columns=list(self._columns))


def skipped_rows(skipped: list[FileError]) -> list[dict[str, str]]:
    return [{"file": problem.file, "reason": problem.reason} for problem in skipped]


def public_names(kind: Any) -> tuple[str, ...]:
    """Of a dataclass's fields."""
    return tuple(name for name in kind.__dataclass_fields__ if not name.startswith("_"))

"""Relations in each value of ``format=``."""

from collections.abc import Callable

from melodyhmm.output.text import as_csv, as_json, as_table
from melodyhmm.results.relations import Relations


def _group_numbers(relations: Relations) -> dict[str, int]:
    return {tune: number for number, group in enumerate(relations.groups, 1) for tune in group}


def _table(relations: Relations) -> str:
    numbers, tunes, rows = _group_numbers(relations), relations.tunes, []
    for at in sorted(range(len(tunes)), key=lambda at: numbers.get(tunes[at], len(tunes))):
        nearest = max((other for other in range(len(tunes)) if other != at), key=relations.similarities[at].__getitem__)
        rows.append((numbers.get(tunes[at]), tunes[at], f"{relations.similarities[at, nearest]:.2f}", tunes[nearest]))
    return as_table(("group", "tune", "similarity", "to its nearest"), rows, left=(1, 3))


def _matrix(relations: Relations) -> str:
    numbers, rows = _group_numbers(relations), zip(relations.tunes, relations.similarities.tolist(), strict=True)
    return as_csv([("tune", "group", *relations.tunes), *((tune, numbers.get(tune), *row) for tune, row in rows)])


RELATION_WRITERS: dict[str, Callable[[Relations], str]] = {
    "table": _table,
    "json": lambda relations: as_json(relations.to_dict()),
    "csv": _matrix,
}

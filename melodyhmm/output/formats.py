"""Hits in each value of ``format=``."""

from collections.abc import Callable

from melodyhmm.errors import printable
from melodyhmm.output.hits import Hit, Hits, by_query, place_in_file, what_to_expect
from melodyhmm.output.text import as_csv, as_json, as_table, clock
from melodyhmm.results.hit import AlignedNote

_COLUMNS = (
    "query",
    "rank",
    "file",
    "start",
    "end",
    "score",
    "match",
    "transposition",
    "tempo",
    "chance",
    "track",
    "query_start",
    "query_end",
    "title",
    "measure",
)


def _has_parts(hits: list[Hit], seconds: float) -> bool:
    return any(
        2 * ((hit.query_end or 0) - (hit.query_start or 0)) < seconds for hit in hits if hit.match or hit.rank == 1
    )


def _hit_table(hits: Hits) -> str:
    sections = []
    for query, found in by_query(hits).items():
        title = f"{printable(query)}\n" + (f"heard: {hits.heard[query]}\n" if query in hits.heard else "")
        if query in hits.query_tracks:
            title += f"taken from {hits.query_tracks[query]}; query_track= chooses another\n"
        if not any(hit.match for hit in found):
            title += "no match; chance can explain these nearest places\n" if found else "no match\n"
        in_part = _has_parts(found, hits._melodies[query].seconds if query in hits._melodies else 0.0)
        rows = [
            (
                hit.rank,
                "yes" if hit.match else "no",
                f"{hit.score:.2f}",
                clock(hit.start),
                clock(hit.end),
                None if hit.transposition is None else f"{round(hit.transposition, 1) + 0.0:+g}",
                None if hit.tempo is None else f"{hit.tempo:.2f}",
                *[f"{clock(hit.query_start or 0)}-{clock(hit.query_end or 0)}"] * in_part,
                hit.file + (f" ({where})" if (where := place_in_file(hit)) else ""),
            )
            for hit in found
        ]
        header = ("rank", "match", "score", "start", "end", "key", "tempo", *["of the query"] * in_part, "file")
        sections.append(title + (as_table(header, rows, left=(1, len(header) - 1)) if rows else ""))
    return "\n".join((*sections, *(f"{line}\n" for line in what_to_expect(hits))))


def _note_rows(hits: Hits) -> str:
    """``cents`` is how far a note was played above its place in the hit's key."""
    rows = (
        (hit.query, hit.rank, hit.file, hit.match, number, *note, note.played, _cents(note))
        for hit in hits
        for number, note in enumerate(hit.notes, 1)
    )
    return as_csv([("query", "rank", "file", "match", "note", "start", "end", "pitch", "played", "cents"), *rows])


def _cents(note: AlignedNote) -> int | None:
    return None if note.played is None else round(100 * (note.played - note.pitch))


def _hit_report(hits: Hits) -> str:
    from melodyhmm.output.report import html_report  # it needs matplotlib, which is slow to import

    return html_report(hits)


HIT_WRITERS: dict[str, Callable[[Hits], str]] = {
    "table": _hit_table,
    "json": lambda hits: as_json(hits.to_dict()),
    "csv": lambda hits: as_csv([_COLUMNS, *([getattr(hit, name) for name in _COLUMNS] for hit in hits)]),
    "notes": _note_rows,
    "html": _hit_report,
}

"""Results as a notebook shows them: a table, with a player in each of its first rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from melodyhmm.output.page import players, text
from melodyhmm.results.findings import Finding

MOST_ROWS = 20
_LONGEST_SECONDS = 30.0  # each sound is cut to this length, since all of them go into the notebook's file


def table_with_sound(rows: Sequence[dict[str, Any]], findings: Sequence[Finding], total: int) -> str:
    """Write an HTML table of the first rows of a result.

    Args:
        rows: the cells of each row, by column. A column that is empty throughout is left out, and so are notes.
        findings: what each row's player plays.
        total: how many rows the whole result has.
    """
    if not rows:
        return "<p>Nothing was found.</p>"
    columns = [name for name in rows[0] if name != "notes" and any(row[name] is not None for row in rows)]
    openings = [replace(finding, end=min(finding.end, finding.start + _LONGEST_SECONDS)) for finding in findings]
    lines = ["<tr><th></th>" + "".join(f"<th>{name}</th>" for name in columns) + "</tr>"]
    for row, sound in zip(rows, players(openings), strict=True):
        cells = "".join(_cell(row[name]) for name in columns)
        lines.append(f"<tr><td>{sound}</td>{cells}</tr>")
    # The classes keep Jupyter from reading dollar signs as mathematics.
    table = f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
    if total > len(rows):
        table += f"<p>The first {len(rows)} of {total:,}. A slice shows others.</p>"
    return table


def _cell(value: Any) -> str:
    return f"<td>{'' if value is None else text(str(value))}</td>"

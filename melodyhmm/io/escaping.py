"""Keeping users' text as text in CSV files, in ways that can be undone when such a file is read back."""

import re

# A spreadsheet runs a cell that starts like a formula, and one that is set to semicolons starts a new cell at each.
_FORMULA = re.compile(r"""(^|;)(?='*[ "]*[-=+@])""")
_GUARD = re.compile(r"""(^|;)'(?='*[ "]*[-=+@])""")
_SONIC_FORMULA = re.compile(r"""((?:^|[;,])[ "]*)(?=[-=+@])""")
# Sonic Visualiser takes either kind of quotation mark as opening a cell, and `unguard_formula` would drop an apostrophe
# after a semicolon. In a cell that is quoted, any double mark would close it.
_SONIC_MARK_IN_PLAIN_CELL = re.compile("""(^"|^'|(?<=;)')""")
_SONIC_MARK_IN_QUOTED_CELL = re.compile("""("|^'|(?<=;)')""")
_SONIC_ESCAPE = re.compile(r"""\\([-=+@'"\\])""")


def guard_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula: ``=A1`` becomes ``'=A1``.

    Such text that already has apostrophes in front gets one more, so that ``unguard_formula`` restores it exactly.
    """
    return _FORMULA.sub(r"\1'", text)


def unguard_formula(cell: str) -> str:
    """Undo ``guard_formula``."""
    return _GUARD.sub(r"\1", cell)


def escape_sonic(text: str) -> str:
    """Write a label as a cell that Sonic Visualiser reads back unchanged, and that no spreadsheet runs.

    Sonic Visualiser would keep the apostrophe of ``guard_formula``, and does not understand doubled quotation marks. So
    backslashes are used: it takes the character after one as it stands (``StringBits::splitQuoted`` in its source).
    """
    cell = text.replace("\\", "\\\\")
    cell = _SONIC_FORMULA.sub(r"\1\\", cell)
    if "," in cell:
        escaped = _SONIC_MARK_IN_QUOTED_CELL.sub(r"\\\1", cell)
        return f'"{escaped}"'
    return _SONIC_MARK_IN_PLAIN_CELL.sub(r"\\\1", cell)


def unescape_sonic(cell: str) -> str:
    """Undo ``escape_sonic``, for a cell whose enclosing quotation marks are already off."""
    return _SONIC_ESCAPE.sub(r"\1", cell)

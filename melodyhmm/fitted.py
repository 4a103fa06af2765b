"""The few weights that are fitted to recordings and have no file of their own.

They lie in ``fitted.json``, which ``scripts/fit_weights.py`` writes.
"""

import json
from functools import cache
from pathlib import Path

FITTED_FILE = Path(__file__).with_name("fitted.json")


@cache
def _groups() -> dict[str, dict[str, float]]:
    """Read all the weights, by group and then by name."""
    return json.loads(FITTED_FILE.read_text())


def fitted(group: str, name: str) -> float:
    """Look up one weight. A ``group`` is the weights that are fitted together, such as ``"singing"``."""
    return _groups()[group][name]

"""The few weights that are fitted to recordings and have no file of their own.

``scripts/fit_weights.py`` writes them.
"""

import json
from functools import cache
from pathlib import Path

FITTED_FILE = Path(__file__).with_name("fitted.json")


@cache
def _groups() -> dict[str, dict[str, float]]:
    return json.loads(FITTED_FILE.read_text())


def fitted(group: str, name: str) -> float:
    return _groups()[group][name]

"""ABC that was pasted without its header, which can look like typed notes. Its digits are lengths, and not octaves."""

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

from melodyhmm.errors import InputError
from melodyhmm.io.notation.abc.music import TOKEN
from melodyhmm.io.notation.abc.tune import read_abc
from melodyhmm.io.notation.playing import play
from melodyhmm.io.tune_choice import tune_of
from melodyhmm.melody import Melody

_ONLY_ABC = re.compile(r"[A-Ga-gz][0-9,']*[A-Gac-gz]|[\^_=][A-Ga-g]|[A-Ga-g]['/><]|~|\(3")  # Bb is a typed note
_LONGEST = 100_000  # characters


def bare_abc(text: str, typed: Callable[[], Melody]) -> Melody | None:
    """Its tune, in C, if it is ABC. ``typed`` reads it the other way."""
    bare = re.sub(r'"[^"]*"', "", text[:_LONGEST])
    signs = {token[0] for token in TOKEN.finditer(bare) if token.lastgroup == "symbol"} - set("~HLMOPSTuv")
    if "|" not in bare or signs or re.sub(r"[\s().\\y]", "", TOKEN.sub("", bare)) or re.search(r"\w:[0-9.]", bare):
        return None
    try:
        score = read_abc(["L:1/8", "K:C", *text.splitlines()])
        tune = tune_of(text, play(score, 1).tracks)
    except InputError:
        return None
    with suppress(InputError):
        pitches, lengths = typed().pitches, [round(bar.length, 3) for bar in score.systems[0]]
        is_measured = len(lengths) > 1 and len(set(lengths[1:-1] if len(lengths) > 3 else lengths)) == 1
        has_both_cases = len({word[0].islower() for word in re.findall(r"\b[A-Ga-g]", bare)}) > 1
        is_wild = max(abs(b - a) for a, b in pairwise(pitches)) > 12
        is_barred = bare.count(" |") + bare.count("| ") > 0  # typed choices have no spaces
        is_low = max(pitches) < 60 and "2" in bare  # short lengths, taken for octaves
        return (
            tune
            if is_barred and is_measured and (has_both_cases or is_wild or (is_low and _lacks_digits(bare)))
            else None
        )
    return tune if _ONLY_ABC.search(bare) else None


def _lacks_digits(text: str) -> bool:
    """Whether some notes have none, though others have."""
    return re.search(r"[A-Ga-g](?![0-9b])", text) is not None

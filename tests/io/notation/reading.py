from hypothesis import strategies as st

from melodyhmm import InputError
from melodyhmm.io.pieces import melodies_in, parse_scores
from melodyhmm.io.typed import name_pitch

EDITS = st.lists(
    st.tuples(
        st.integers(0, 3000),
        st.integers(0, 4),
        st.one_of(st.binary(max_size=2), st.text("0129/:|[](){}<>-^_=*!%&.,\t\n vxzAc", max_size=4).map(str.encode)),
    ),
    max_size=5,
)


def piece_of(text, kind):
    return parse_scores(text.encode(), kind).pieces[0]


def spelled(track):
    """Write a track's notes as in ``C4 D4:0.5``, with lengths in quarter notes at the usual tempo."""
    words = []
    for start, end, pitch in zip(*track.notes, strict=True):
        name = name_pitch(pitch)
        quarters = round(2 * (end - start), 3)
        words.append(name if quarters == 1 else f"{name}:{quarters:g}")
    return " ".join(words)


def check_mutant(data, kind, edits):
    """Check that a score with these edits gives either melodies or an error of ours, in one line."""
    data = bytearray(data)
    for at, removed, inserted in edits:
        data[at % len(data) : at % len(data) + removed] = inserted
    try:
        melodies, _ = melodies_in(parse_scores(bytes(data), kind), "")
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(0 <= pitch < 128 for melody in melodies for pitch in melody.pitches)

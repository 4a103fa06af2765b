"""Lay out the strips that the reranker's network reads: for each note, the salience around its own pitch.

*Salience* says how strongly each half-semitone *band* is heard in each frame. It has two channels: the *lead* follows
the leading voice, and the *voices* has the notes of all voices.

A strip is a row of bytes, each of which stands for a value from 0 to 1. It has ``SLICES`` slices of time, of which the
first lies before the note and the last after it, and then a few facts about the note. A slice has these columns:

- For the lead, and then for the voices: the mean salience of each band within ``NEAR`` of the note's; the greatest of
  the other bands within a fifth, below and above; the greatest beyond a fifth, below and above; the octave below and
  above; the bands of the notes before and after; and the sum of all bands within a fifth.
- The strongest onset on the note's pitch, beside it, and anywhere.
- The shares of the pitch curve that are voiced and that are in tune, how sharp it is, and how much it wavers.

The facts about the note are:

- Its length, how much longer it is than the candidate's tempo would make it, and its pitch.
- Whether it is the first, whether it is the last, and the seconds of rest after it.
- For the note before, and then for the note after: the interval to it, that interval's size, and whether it is none.
- The mean salience at its pitch in the seconds around, in the lead and in the voices.
- Whether the query has a rhythm, whether it was heard, and whether the candidate was found in the voices channel.

The network has learned this layout, so any change to it or to a number here needs a new network.
"""

SLICES = 7
INNER_SLICES = SLICES - 2  # the note's own frames are divided among these
OUTSIDE_FRAMES = 6  # the length of the slice before the note, and of the one after it
NEAR = 4  # so many bands to either side of the note's have a column each

CHANNEL_COLUMNS = 2 * NEAR + 10
FIRST_ONSET_COLUMN = 2 * CHANNEL_COLUMNS
FIRST_PITCH_COLUMN = FIRST_ONSET_COLUMN + 3
SLICE_COLUMNS = FIRST_PITCH_COLUMN + 4
NOTE_COLUMNS = 17
COLUMNS = SLICES * SLICE_COLUMNS + NOTE_COLUMNS

FULL_CROWDING = 16  # the sum within a fifth reaches 1 with so many bands of full salience
SAME_NOTE = 1.5  # semitones; a frame that is further from the note belongs to another, and is neither sharp nor flat
FULL_WAVERING = 0.4  # wavering reaches 1 at so many semitones from one frame to the next
LEAP = 1  # a step of so many semitones between frames is a move to another note, and does not count as wavering
ONE_SECOND = 0.6  # the value in the column of length for a note that lasts one second
LENGTH_OCTAVES = 7  # the column of length goes from 0 to 1 over so many doublings
PRESENCE_STEP = 5  # the mean salience in the seconds around is taken from one frame in so many

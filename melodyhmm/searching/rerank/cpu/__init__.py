"""Work out the learned reranker's features and strips on the CPU, one candidate at a time.

These kernels repeat ``definition/``, and are worth it. With the definition in their place, a whole search of an indexed
collection of violin solos takes 12 times as long, for one query or for ten. The definition's features alone take about
7 times as long as the whole search does with the kernels, and its strips alone about 2.5 times.

The arguments that describe a candidate are the same throughout:

- ``packed``, ``[frames, WIDE_BANDS]``: the salience, with the lead in each byte's high bits and the voices in its low.
- ``onsets``, ``[frames / CHROMA_FRAMES, semitones]``: the strength of the onsets, from 0 to 255.
- ``pitch``, ``[frames]``: the pitch curve in semitones, which is NaN where nothing is voiced.
- ``notes``, ``[notes, DETUNED + 1]``: the aligned notes, with times in the recording's seconds.
- ``origin``: the frame of the recording at which the first three begin. Beyond their ends, all counts as silent.
"""

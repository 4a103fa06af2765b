"""``model=note_hmm``: melody spotting as word spotting, with an HMM for each note.

After Durey and Clements, "Melody Spotting Using Hidden Markov Models". ``bank`` holds the notes' HMMs, and ``model``
joins them into the paper's network of melody and fillers, which ``semimarkov.recursions.frames`` decodes.
"""

"""``model=note_hmm``: melody spotting as word spotting, with an HMM for each note.

It follows Durey and Clements, "Melody Spotting Using Hidden Markov Models". ``bank`` holds the notes' HMMs. ``network``
joins them into the paper's network of melody and fillers, and ``model`` decodes recordings with it.
"""

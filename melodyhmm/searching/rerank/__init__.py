"""Give each aligned candidate a new score.

``learned.py`` is the reranker of audio, and ``singing.py`` that of sung queries in MIDI files and scores. The learned
one weighs a candidate's ``features``, and has its ``network`` read the candidate's ``strips``. ``evidence.py`` gathers
both: with the torch code in ``definition/`` on a GPU, and with the kernels in ``cpu/`` on the CPU.
"""

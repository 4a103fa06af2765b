"""``model=vdhmm``: spot a melody with a variable-duration HMM over the intervals of a pitch curve.

This follows Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings". ``model``
builds a VDHMM from the states in ``align/vdhmm``, and ``paths`` reads occurrences from its best paths.
"""

"""``model=vdhmm``: variable-duration HMMs over the intervals of a pitch curve.

After Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings". ``graph`` follows
its rules I to IV, VI and VII, ``model`` spots with them, and ``semimarkov.recursions.summing`` is its equations 4 to 7.
``pattern`` is one class of the classification paper (its equations 1 to 5, and section 4), whose text names neither
title nor authors.
"""

"""``model=vdhmm``: variable-duration HMMs over the intervals of a pitch curve.

After Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio Recordings". ``graph`` follows
its rules I to IV, VI and VII, and ``model`` spots with them. ``pattern`` is one class of the classification paper
(its section 4), whose text names neither title nor authors. Both are a ``semimarkov.VDHMM``, by way of ``notes``.
"""

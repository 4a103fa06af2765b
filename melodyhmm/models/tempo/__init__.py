"""``model=tempo``: each note is scored against the evidence for its pitch, under a hidden tempo.

After Shalev-Shwartz, Dubnov, Friedman and Singer, "Robust Temporal and Spectral Modeling for Query By Melody".
``chain`` builds the tempo models of its section 3.1, and ``semimarkov.recursions.chain`` is the algorithm of its
figure 2. The spectral models of section 3.2 are ``frontend.trackers.harmonic``.
"""

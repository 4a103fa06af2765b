"""Match a melody against music, by dynamic programming.

There are four recursions here, beside the variable duration HMM of ``vdhmm``:

- ``chain`` lays a melody's notes over frames of salience, with the tempo as a hidden state. It is the tempo model.
- ``prefilter`` is a coarse ``chain`` in bytes, for the first pass over a large collection. It takes no branches, gives
  no path, and scores a note from shared tables.
- ``drift`` pairs a melody's notes with a collection's notes, and may skip some of either. Key and tempo are not states,
  but running estimates that each path carries.
- ``contours`` warps one whole pitch curve onto another, point by point.

The first three each have a torch ``definition``, with kernels for the CPU and for Triton that tests hold equal to it.
``tempo`` and ``notes`` turn a melody into the tables of ``chain`` and of ``drift``. ``runs`` is an index of four-note
figures that says where ``drift`` is worth running, and ``peaks`` picks the best ends from a recursion's scores.
"""

"""From a recording to its notes.

``cues`` reads what is known of each frame, ``inputs`` turns that into a network's features, and ``decoding`` turns the
network's logits into notes. ``transcriber`` runs the three over a recording of any length.
"""

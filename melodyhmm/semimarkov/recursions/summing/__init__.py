"""The enhanced Viterbi algorithm, with δ and δ̂. ``decoder.decode`` runs it."""

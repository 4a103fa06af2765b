"""The enhanced Viterbi algorithm, with δ and δ̂. ``definition`` has its equations, and ``decoder.decode`` runs it.

Code outside this folder comes in through ``semimarkov.lattices``.
"""

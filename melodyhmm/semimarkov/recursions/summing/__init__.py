"""The enhanced Viterbi algorithm, which scores a segment's symbols one by one (δ) or by their sum (δ̂).

``definition`` has its equations, and ``decoder.decode`` runs it. Code outside this folder comes in through
``semimarkov.lattices``.
"""

"""The recursion of the ordinary semi-Markov model, in which a segment scores its duration and the sum of its frames.

From the top down: ``preparing`` checks the arguments of ``semimarkov.functional``, ``operators`` makes the recursion
known to autograd and to ``torch.compile``, and ``inference`` chooses between the kernels and the ``definition``.
"""

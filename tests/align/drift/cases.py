import numpy as np

from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances

LIMITS = Tolerances(0.3, 1.5, 0.2, 1.2, 0.8, 0.2, 0.4)


def pattern_of(values, log_gaps):
    moves = [(n, n - back, stride) for n in range(len(values)) for back in (1, 2) for stride in (1, 2) if n >= back]
    targets, origins, strides = np.array(moves).T.copy()
    gaps = np.log([np.exp(log_gaps[origin + 1 : target + 1]).sum() for target, origin, _ in moves])
    floats = (
        np.asarray(table, np.float32) for table in (values, np.ones(len(values)), gaps, 0.3 * (targets - origins - 1))
    )
    values, rewards, gaps, costs = floats
    return QueryNotes(values, rewards, targets, origins, strides, gaps, costs)


def reference_of(values, log_gaps):
    two_back = np.logaddexp(log_gaps, np.roll(log_gaps, 1))
    tables = (values, [log_gaps, two_back], [np.zeros(len(values)), np.full(len(values), 0.4)])
    return Reference(*(np.array(table, np.float32) for table in tables))

"""Small patterns and references, for the tests of every back end."""

import numpy as np

from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances

LIMITS = Tolerances(0.3, 1.5, 0.2, 1.2, 0.8, 0.2, 0.4)


def pattern_of(values, log_gaps):
    """Make a pattern whose moves advance by one or two, in itself and in the reference."""
    moves = [(n, n - back, stride) for n in range(len(values)) for back in (1, 2) for stride in (1, 2) if n >= back]
    targets, origins, strides = np.array(moves).T.copy()
    move_gaps = np.log([np.exp(log_gaps[origin + 1 : target + 1]).sum() for target, origin, _ in moves])
    skipped = targets - origins - 1
    return QueryNotes(
        values=np.asarray(values, np.float32),
        rewards=np.ones(len(values), np.float32),
        targets=targets,
        origins=origins,
        strides=strides,
        log_gaps=move_gaps.astype(np.float32),
        costs=(0.3 * skipped).astype(np.float32),
    )


def reference_of(values, log_gaps):
    """Make a reference for strides of one and two, in which skipping an element costs 0.4."""
    two_back = np.logaddexp(log_gaps, np.roll(log_gaps, 1))
    return Reference(
        values=np.array(values, np.float32),
        log_gaps=np.array([log_gaps, two_back], np.float32),
        skip_costs=np.array([np.zeros(len(values)), np.full(len(values), 0.4)], np.float32),
    )

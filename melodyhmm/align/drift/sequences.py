"""Describe the two sequences that the drift recursion aligns, and how strictly it does so.

The *pattern* is the query, and has *nodes*. The *reference* is what is searched, and has *elements*. For music, their
values are pitches in semitones, and their gaps are natural logs of the seconds between onsets. Tables of numbers are
float32, and tables of indices are int64.
"""

from typing import NamedTuple

from numpy.typing import NDArray

BEGUN = -1  # stands in place of a move where a path starts


class QueryNotes(NamedTuple):
    """The pattern's nodes, and the *moves* by which a path goes on from one pair of a node and an element to the next.

    The nodes are in such an order that every move points forward, and the moves are sorted by their targets.
    """

    values: NDArray  # [nodes]
    rewards: NDArray  # [nodes], what each node earns if it is paired perfectly
    targets: NDArray  # [moves], the node that each move reaches
    origins: NDArray  # [moves], the node that it leaves
    strides: NDArray  # [moves], how many elements of the reference it advances by
    log_gaps: NDArray  # [moves], the log of the pattern's time from its origin to its target
    costs: NDArray  # [moves], what it pays for the nodes that it skips


class Reference(NamedTuple):
    """The elements that are searched. Row ``b - 1`` of a table is for a move that advances by ``b`` of them."""

    values: NDArray  # [elements]
    log_gaps: NDArray  # [strides, elements], the log of the time since the element 1, 2, ... places back
    skip_costs: NDArray  # [strides, elements], the cost of the elements between; infinite if the stride is barred


class Tolerances(NamedTuple):
    """What an error of value or of time costs, and how quickly a path's estimates of offset and rate follow it.

    The *offset* is the difference between the two sequences' values, which is the key. The *rate* is the log ratio of
    their times.

    An error costs ``min(weight * error², cap)``. An estimate is at first the mean of what the path has seen. Once a new
    pair's share of that mean would be under ``follow``, the estimate moves by the share ``follow`` of each error.
    """

    value_weight: float
    value_cap: float
    value_follow: float
    time_weight: float
    time_cap: float
    time_follow: float
    first_time_weight: float  # the weight for a path's first gap, which is compared with the written tempo

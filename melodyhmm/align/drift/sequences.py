"""What the drift recursion aligns, and how strictly."""

from typing import NamedTuple

from numpy.typing import NDArray

BEGUN = -1  # in place of a move: the path starts here


class QueryNotes(NamedTuple):
    """Nodes in an order in which moves point forward. Moves are sorted by target."""

    values: NDArray  # [nodes]
    rewards: NDArray  # [nodes]
    targets: NDArray  # [moves]
    origins: NDArray  # [moves]
    strides: NDArray  # [moves], elements of the reference that the move advances by
    log_gaps: NDArray  # [moves], the pattern's time from origin to target
    costs: NDArray  # [moves]


class Reference(NamedTuple):
    values: NDArray  # [elements]
    log_gaps: NDArray  # [strides, elements]: the time since the element 1, 2, ... places back
    skip_costs: NDArray  # [strides, elements]: of the elements between; infinite where the stride is not allowed


class Tolerances(NamedTuple):
    """A cost is ``min(weight * error², cap)``. An estimate follows the mean error, then a share ``follow`` of each."""

    value_weight: float
    value_cap: float
    value_follow: float
    time_weight: float
    time_cap: float
    time_follow: float
    first_time_weight: float  # against the prior rate of 1

"""Decide when to stop re-estimating."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class ConvergenceMonitor:
    """Keep the objective of each iteration of a fit, and say when it has stopped rising.

    Args:
        iterations: the most iterations that a fit may take.
        tolerance: the least gain, in nats, that is worth another iteration.
        report: a function that is called with each value of the objective, such as ``print``.
        history: the values so far. Each fit starts a new list.
    """

    iterations: int = 100
    tolerance: float = 1e-3
    report: Callable[[float], object] | None = None
    history: list[float] = field(default_factory=list)

    def record(self, objective: float) -> None:
        """Add an iteration's objective to ``history``, and report it."""
        self.history.append(objective)
        if self.report:
            self.report(objective)

    @property
    def converged(self) -> bool:
        """Whether the last iteration gained less than ``tolerance``."""
        return len(self.history) >= 2 and self.history[-1] - self.history[-2] < self.tolerance

    @property
    def done(self) -> bool:
        """Whether the fit has converged, or has used up its iterations."""
        return self.converged or len(self.history) >= self.iterations

"""When to stop re-estimating."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class ConvergenceMonitor:
    """Keeps the objective of each iteration in ``history``, and says when it has stopped rising.

    ``tolerance`` is the least gain, in nats, that is worth another iteration. ``report`` is called with each value.
    Each fit starts a new ``history``.
    """

    iterations: int = 100
    tolerance: float = 1e-3
    report: Callable[[float], object] | None = None
    history: list[float] = field(default_factory=list)

    def record(self, objective: float) -> None:
        self.history.append(objective)
        if self.report:
            self.report(objective)

    @property
    def converged(self) -> bool:
        return len(self.history) >= 2 and self.history[-1] - self.history[-2] < self.tolerance

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.iterations

"""Cut a long sequence into stretches that a matcher can take one at a time."""

from collections.abc import Iterator


def windows(frames: int, size: int, overlap: int) -> Iterator[tuple[int, int]]:
    """Yield the start and end of windows that cover ``frames``, so that any ``overlap`` frames lie whole in one.

    A window has ``size`` frames, but at least ``2 * overlap + 1``. The last may be shorter.
    """
    size = max(size, 2 * overlap + 1)
    for first in range(0, max(1, frames - overlap), size - overlap):
        yield first, min(first + size, frames)

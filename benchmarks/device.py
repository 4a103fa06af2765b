"""What can be known of a GPU search with no GPU: what crosses the bus, and how much work is left for the CPU.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.device WORK_FOLDER [NAME ...]
"""

import pkgutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.common import generated_collection, random_queries
from benchmarks.pretend_gpu import Traffic, pretend_gpu
from melodyhmm import Collection

_ON_THE_DEVICE = (
    "retrieve.tempo.TempoScan.retrieve",
    "align.aligner.TempoAligner.align",
    "rerank.learned.LearnedReranker.rerank",
    "ranking.shortlist",
    "ranking.best_with_core",
)
# Inside those: a query's tables are built on the CPU, and features are read from the index there.
_ALWAYS_ON_THE_CPU = (
    "retrieve.tempo.TempoMatcher.chain",
    "retrieve.tempo.build_template",
    "retrieve.timeline.Timeline.__init__",
    "retrieve.timeline.Timeline.salience",
)
_PREFILTERED: dict[str, Any] = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 60}


def _opened(folder: Path, hours: float, **settings: Any) -> Collection:
    generated_collection(folder := folder / f"{hours:g}h", hours)
    return Collection(folder / "music", index=folder / "index", workers=1, **settings)


@contextmanager
def _clocked(names: tuple[str, ...]) -> Iterator[Counter[str]]:
    """The CPU's nanoseconds in each of these functions of ``searching``."""
    spent = Counter[str]()

    def clocked(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            began = time.thread_time_ns()
            result = function(*arguments, **keywords)
            spent[name] += time.thread_time_ns() - began
            return result

        return call

    with ExitStack() as stack:
        for name in (f"melodyhmm.searching.{name}" for name in names):
            stack.enter_context(mock.patch(name, clocked(name, pkgutil.resolve_name(name))))
        yield spent


def cpu_share(folder: Path) -> None:
    """Of a batch of 50 queries that were not asked before, on the CPU."""
    queries = random_queries(201)
    with _opened(folder, 10, device="cpu") as music:
        music.search(queries.pop())  # loads the kernels
    for hours in (10, 100):
        with _opened(folder, hours, device="cpu") as music:
            for turn in ("first", "second"):
                with _clocked(_ON_THE_DEVICE) as stages, _clocked(_ALWAYS_ON_THE_CPU) as inside:
                    began = time.process_time_ns()
                    music.search([queries.pop() for _ in range(50)])
                    share = 1 - (stages.total() - inside.total()) / (time.process_time_ns() - began)
                print(f"the {turn} search of {hours} hours: {share:.1%} of the time has no device form", flush=True)


def traffic(folder: Path) -> None:
    """The torch definitions are slow on a CPU, so the collection is small, and the prefilter is forced on."""
    counted, queries = Traffic(), random_queries(60)
    without_triton = mock.patch.dict(sys.modules, triton=None)
    with without_triton, pretend_gpu(1, 1 << 30, counted), _opened(folder, 0.5, **_PREFILTERED) as music:
        for what, batch in (("the first 5", queries[:5]), ("5 more", queries[5:10]), ("50 more", queries[10:])):
            counted.clear()
            kept = music._open.workspace.memo.room(music._open.workspace.device)
            music.search(batch)
            kept -= music._open.workspace.memo.room(music._open.workspace.device)
            print(
                f"{what} queries: {counted.uploaded.total() / 1e6:.2f} MB up, of which {kept / 1e6:.2f} stay there; "
                f"{counted.downloaded / 1e6:.2f} MB down; {counted.waits.total()} waits ({dict(counted.waits)})",
                flush=True,
            )


BENCHMARKS = {work.__name__: work for work in (cpu_share, traffic)}

if __name__ == "__main__":
    for chosen in sys.argv[2:] or BENCHMARKS:
        BENCHMARKS[chosen](Path(sys.argv[1]))

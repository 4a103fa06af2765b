"""The types of the arguments that the public functions share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.io.files import PathLike
from melodyhmm.melody import Melody
from melodyhmm.queries import Queryable
from melodyhmm.results.hit import PlainHit

# Samples with their rate in Hz.
Sound: TypeAlias = tuple[NDArray[Any] | Tensor, int]
# A file, a folder or a sound, or a list of those.
Recordings: TypeAlias = PathLike | Sound | Sequence["Recordings"]
# Typed notes are a `str`, as a path may be. A `Queryable` is a `Pattern` or a `Classifier`.
Query: TypeAlias = PathLike | Sound | PlainHit | Queryable | Melody | Sequence["Query"]
# One pattern of file names, such as "live/*.flac", or several.
FilePatterns: TypeAlias = str | Sequence[str] | None
# A class or a function that makes a module when it is called with `inputs=` and `outputs=`; or its dotted path.
NetworkMaker: TypeAlias = Callable[..., nn.Module] | str | None
# Seconds, or a time such as "1:23.5".
Time: TypeAlias = float | str | None

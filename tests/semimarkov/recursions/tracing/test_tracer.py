import pytest
import torch

from melodyhmm.semimarkov.recursions.tracing.tracer import first_boundaries, trace
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE, Endings


@pytest.mark.parametrize("compiled", [True, False])
def test_known_paths(compiled):
    psi, c = torch.full((2, 7, 3, 2), OUTSIDE, dtype=torch.int16), torch.ones(2, 7, 3, 2, dtype=torch.int16)
    psi[1, 6, 2, 1], c[1, 6, 2, 1], psi[1, 4, 0, 1], c[1, 4, 0, 1] = 0, 2, 2, 3
    endings = Endings(*torch.tensor([[1, 6, 2, 1], [0, 6, OUTSIDE, 0], [0, 5, 1, 0]]).T)
    segments = trace(psi, c, endings, compiled)
    assert torch.stack(segments, 1).tolist() == [[0, 2, 0, 1], [0, 0, 1, 4], [0, 2, 4, 6], [2, 1, 4, 5]]
    assert first_boundaries(psi, c, endings).tolist() == [0, 6, 4]
    assert segments.moves(3).tolist() == [[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]

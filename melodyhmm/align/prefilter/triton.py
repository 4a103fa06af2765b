"""``definition.scan`` for CUDA devices. Each launch advances one node for every shift, rate and time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.prefilter.definition import level_tables
from melodyhmm.align.prefilter.templates import GAIN_SHIFT, Templates

BLOCK = 256


@triton.jit(do_not_specialize=["row", "move_cost"])
def template_kernel(
    levels: tl.tensor,
    before: tl.tensor,
    after: tl.tensor,
    node_table: tl.tensor,
    row: tl.tensor,
    move_cost: tl.tensor,
    rows: tl.tensor,
    rates: tl.tensor,
    times: tl.tensor,
    GAIN_SHIFT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``after[rate, shift, t]`` for one node, from the three rates that can lead to it."""
    t, shift, rate = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1), tl.program_id(2)
    best = tl.zeros([BLOCK], tl.int32)
    for step in tl.static_range(3):
        exists = (rate + step >= 1) & (rate + step <= rates)
        k = tl.minimum(tl.maximum(rate + step - 1, 0), rates - 1)
        began, span = t - tl.load(node_table + k), tl.load(node_table + rates + k)
        level = tl.load(levels + (span * rows + (row + shift) % rows).to(tl.int64) * times + t, t < times, 0)
        entered = tl.load(before + (k * rows + shift).to(tl.int64) * times + began, (began >= 0) & (t < times), 0)
        earned = level.to(tl.int32) * tl.load(node_table + 2 * rates + k) >> GAIN_SHIFT
        ended = tl.minimum(entered.to(tl.int32) + earned, 255) - move_cost * (step != 1)
        best = tl.maximum(best, tl.where(exists, ended, 0))
    tl.store(after + (rate * rows + shift).to(tl.int64) * times + t, best.to(tl.uint8), t < times)


def scan(salience: Tensor, templates: Templates) -> tuple[Tensor, Tensor]:
    levels, found = level_tables(salience, lead := templates.longest).contiguous(), []
    (_, rows, times), rates = levels.shape, templates.lengths.shape[1]
    tables = torch.stack([torch.as_tensor(table) for table in templates[2:5]], 1).to(salience.device)
    before, after = torch.empty((2, rates, rows, times), dtype=torch.uint8, device=salience.device)
    for template, starts in enumerate(torch.as_tensor(templates.start_scores, device=salience.device).byte()):
        before[:] = starts[:, None, None]
        for node in range(*templates.first_node[template : template + 2]):
            figures = (int(templates.rows[node]), int(templates.move_costs[template]), rows, rates, times)
            with torch.cuda.device_of(salience):
                grid = (triton.cdiv(times, BLOCK), rows, rates)
                template_kernel[grid](levels, before, after, tables[node], *figures, GAIN_SHIFT, BLOCK)
            before, after = after, before
        found.append(before.amax(0)[:, lead:].max(0))
    scores, shifts = zip(*found, strict=True)
    return torch.stack(scores), torch.stack(shifts).byte()

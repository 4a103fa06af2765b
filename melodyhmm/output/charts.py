"""The plots in a run's folder, as PNG."""

from collections.abc import Sequence

import numpy as np

from melodyhmm.errors import printable
from melodyhmm.output.pictures import encode_png, new_figure


def _plain(text: str) -> str:
    """Escape a user's text, in which matplotlib would read anything between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def curves_png(curves: dict[str, list[float]], objective: str) -> bytes:
    """Plot the ``objective`` of training against the iteration, with a line for each class."""
    figure, axes = new_figure((7, 4.2))
    lines = [axes.plot(range(1, len(values) + 1), values, marker=".")[0] for values in curves.values()]
    axes.set(xlabel="iteration", ylabel=objective)
    axes.locator_params(axis="x", integer=True)
    if len(curves) <= 20:
        figure.legend(
            lines, [_plain(name) for name in curves], loc="outside right upper", fontsize="x-small", frameon=False
        )
    return encode_png(figure)


def confusion_png(labels: Sequence[str], counts: Sequence[Sequence[int]]) -> bytes:
    """Draw a confusion matrix, whose ``counts`` have a row for each true class."""
    table = np.array(counts)
    names = [_plain(label) for label in labels]
    side = min(3 + 0.25 * len(labels), 20)
    figure, axes = new_figure((side, side))
    axes.imshow(table, cmap="Blues", vmin=0)
    for row, column in zip(*np.nonzero(table), strict=True):
        colour = "white" if table[row, column] > table.max() / 2 else "black"
        axes.text(column, row, str(table[row, column]), ha="center", va="center", color=colour, fontsize="small")
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="predicted", ylabel="true")
    return encode_png(figure)


def precision_recall_png(interpolated: Sequence[float], raw: Sequence[float]) -> bytes:
    """Plot precision against recall. Both lists have precisions at equal steps of recall from 0 to 1."""
    figure, axes = new_figure((5, 4))
    for label, precisions, marker in (("interpolated", interpolated, "o"), ("as measured", raw, ".")):
        axes.plot(np.linspace(0, 1, len(precisions)), precisions, marker=marker, label=label)
    axes.legend(frameon=False)
    axes.set(xlabel="recall", ylabel="precision", ylim=(0, 1.03))
    axes.grid(alpha=0.3)
    return encode_png(figure)

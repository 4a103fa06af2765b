import dataclasses

from melodyhmm.evaluation.events import event_figures, verdicts
from melodyhmm.spans import Annotation

TRUTH = [
    Annotation("a", 0, 2, "x"),
    Annotation("a", 2, 4, "y"),
    Annotation("a", 40, 42, "x"),
    Annotation("b", 0, 2, "x"),
]
FOUND = [
    Annotation("a", 0, 1, "x"),
    Annotation("a", 1, 2, "x"),
    Annotation("a", 2, 4, "x"),
    Annotation("a", 40, 45, "x"),
    Annotation("b", 0, 3, "x"),
]


def test_a_label_is_claimed_once_by_its_class_and_by_half_of_the_union():
    assert verdicts(FOUND, TRUTH) == [True, False, False, False, True]


def test_figures_that_can_be_worked_out_by_hand():
    figures = event_figures(FOUND, TRUTH, 0)
    assert (figures["precision"], figures["recall"], figures["f1"]) == (0.4, 0.5, 0.444)
    assert [(row["labelled"], row["segments"], row["f1"]) for row in figures["classes"].values()] == [
        (3, 5, 0.5),
        (1, 0, 0),
    ]
    assert figures["intervals"]["f1"] == [0, 1]  # of three blocks, one is all wrong and one all right
    assert event_figures(TRUTH, TRUTH, 0)["intervals"]["f1"] == [1, 1]


def test_a_segment_and_its_label_on_either_side_of_a_blocks_edge_stay_together():
    truth = [Annotation("a", 30 * at + 29.9, 30 * at + 32, "turn") for at in range(0, 8, 2)]
    found = [dataclasses.replace(event, start=event.start + 0.2) for event in truth]
    assert event_figures(found, truth, 0)["intervals"]["f1"] == [1, 1]

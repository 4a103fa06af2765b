import pytest

from melodyhmm.evaluation.metrics import Judged, bootstrap_interval, classification_figures


def test_figures_of_a_worked_case():
    # Right answers at ranks 2, 3 and 5, of four. AP = (1/2 + 2/3 + 3/5) / 4. Two of the first four are right.
    # One is never found, so all three wrong hits are passed.
    figures = Judged([False, True, True, False, True, False], 4).figures(hours=1)
    expected = {
        "map": (1 / 2 + 2 / 3 + 3 / 5) / 4,
        "mrr": 0.5,
        "top1": 0,
        "top3": 1,
        "r_precision": 0.5,
        "recall": 0.75,
        "one_error": 1,
        "coverage": 3,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    # With all found, coverage is the last right rank less their number: 4 - 2.
    assert Judged([True, False, False, True, False], 2).coverage() == 2


def test_the_figure_of_merit():
    judged = Judged([True, False, True, True, False, True], 4)
    # Before alarms 1 and 2, 25% and 75% are found, and then 100%. Half an hour allows five alarms: (25 + 75 + 300) / 5.
    assert judged.figure_of_merit(0.5) == pytest.approx(80)
    # 0.12 hours allow 1.2: N = 1 and a = 0.2, so (25 + 0.2 * 75) / 1.2.
    assert judged.figure_of_merit(0.12) == pytest.approx(100 / 3)


def test_the_precision_curve():
    # Recall 0.5 at precision 1, and recall 1 at precision 2/3.
    assert Judged([True, False, True], 2).precision_curve() == pytest.approx([1] * 6 + [2 / 3] * 5)


def test_the_bootstrap_matches_the_normal_interval():
    # 400 fair coins have a standard error of 0.025, so the interval is 0.5 ± 0.049.
    assert bootstrap_interval([0, 1] * 200, seed=0) == pytest.approx([0.451, 0.549], abs=0.006)


def test_confusion():
    figures = classification_figures(["a", "b"], [("a", "a"), ("a", "b"), ("b", "b"), ("b", None)], 0)
    assert (figures["accuracy"], figures["confusion"], figures["unlabelled"]) == (0.5, [[1, 1], [0, 1]], 1)


def test_the_raw_precision_curve_may_rise():
    assert Judged([False, True, True], 3).raw_precision_curve() == pytest.approx([1 / 2] * 4 + [2 / 3] * 3 + [0] * 4)

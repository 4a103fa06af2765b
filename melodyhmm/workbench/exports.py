"""The files that a user takes away: the table of occurrences, the summary, and the sheet for the editors' labels."""

from melodyhmm.output.annotations import Sheet
from melodyhmm.output.text import as_csv
from melodyhmm.spans import Annotation
from melodyhmm.workbench.survey import Survey

OCCURRENCE_FIELDS = ("file", "start", "end", "label", "by", "probability")
_SUMMARY_FIELDS = ("label", "count", "person", "model", "shortest", "median", "longest")


def occurrence_csv(survey: Survey) -> str:
    """Write a row for each occurrence."""
    rows = [[getattr(occurrence, name) for name in OCCURRENCE_FIELDS] for occurrence in survey.occurrences]
    return as_csv([OCCURRENCE_FIELDS, *rows])


def summary_csv(survey: Survey) -> str:
    """Write a row for each figure. The last columns count how often each figure comes next."""
    figures = survey.summary_rows()
    labels = [figure["label"] for figure in figures]
    rows = [[*_SUMMARY_FIELDS, *(f"then {label}" for label in labels)]]
    for figure in figures:
        followers = {follower["label"]: follower["count"] for follower in figure["followed_by"]}
        rows.append([*(figure[name] for name in _SUMMARY_FIELDS), *(followers.get(label, 0) for label in labels)])
    return as_csv(rows)


def occurrence_sheet(survey: Survey, lengths: dict[str, float]) -> Sheet:
    """Label each occurrence with its figure. A person's has the value 1, and the model's has its probability."""
    annotations = []
    for own in survey.occurrences:
        value = 1.0 if own.probability is None else own.probability
        annotations.append(Annotation(own.file, own.start, own.end, own.label, value, group="all"))
    return Sheet("labels", annotations, lengths)

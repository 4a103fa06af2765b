from functools import cache

from melodyhmm.config import build, compose


@cache
def model(name, *overrides):
    return build(compose("search", [f"model={name}", *overrides]), "model")


def on_curves(name, *overrides):
    """The model as it searches parts that have only a pitch."""
    return model(name, "tracker=lead", *overrides)

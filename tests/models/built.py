from functools import cache

from melodyhmm.config import build, compose


@cache
def model(name, *overrides):
    return build(compose("search", [f"model={name}", *overrides]), "model")

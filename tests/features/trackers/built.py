from melodyhmm.config import build, compose


def tracker(name):
    return build(compose("search", [f"tracker={name}"]), "tracker")

"""The bases of users' models, under their released path. They are defined in ``searching.models.base``."""

from melodyhmm.searching.models.base import Model, StagedModel

__all__ = ["Model", "StagedModel"]

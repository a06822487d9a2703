"""What the command line learns from the list of models: their names, and the keywords that only some take."""

from inspect import signature

from crjax.api import models

MODELS = {name: getattr(models, name) for name in models.__all__}

_NOT_FLAGS = ("table", "outcome", "formula", "options", "start", "optimizer")  # the last two are Python objects


def own_keywords() -> dict[str, list[str]]:
    """Each keyword that is a model's own, and the models that take it."""
    owners: dict[str, list[str]] = {}
    for name, function in MODELS.items():
        for keyword in signature(function).parameters:
            if keyword not in _NOT_FLAGS:
                owners.setdefault(keyword, []).append(name)
    return owners

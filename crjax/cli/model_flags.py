"""What the command line learns from the list of models: their names, and the keywords that only some take."""

from inspect import signature

from crjax.api import models
from crjax.api.keywords import Options

MODELS = {name: getattr(models, name) for name in models.__all__}

# The first three and `Options` belong to every model. `start` and `optimizer` are objects, so they have no flags.
_NOT_A_MODELS_OWN = ("table", "outcome", "formula", "options", *Options.__annotations__, "start", "optimizer")


def own_keywords() -> dict[str, list[str]]:
    """Each keyword that is a model's own, and the models that take it."""
    owners: dict[str, list[str]] = {}
    for name, function in MODELS.items():
        for keyword in signature(function).parameters:
            if keyword not in _NOT_A_MODELS_OWN:
                owners.setdefault(keyword, []).append(name)
    return owners

"""The array level: one module for each model, whose functions, the verbs, work on a `crjax.Sample`.

Every model has `fit(sample, ...)`, which returns an `Estimate`, and `curves(sample, profile, times, ...)`, which
returns `Curves`. Models with coefficients also have `influence(sample, ...)`. Those that maximise a likelihood have
`log_likelihood(sample, coef, ...)` and `predict(sample, coef, profiles, times, ...)`, for effects that you give.
`minimise` and `infer` make an estimator of your own from those two, and `brier` and `auc` score any predictions.

All of these work under `jax.jit`, `jax.vmap` and `jax.grad`, and report a failed fit through a `crjax.Status`, or as
NaN. `help()` on a model's module describes the model, and on a verb it lists every keyword, with its default and
meaning.
"""

from importlib import import_module
from pkgutil import iter_modules

from crjax.core.attribution import Attribution, Shares
from crjax.estimators.own_estimators import infer, minimise
from crjax.estimators.regressions import logistic, multinomial
from crjax.estimators.scores import auc, brier
from crjax.estimators.sharing import shares

# Each folder is a model.
_MODELS = [module.name for module in iter_modules(__path__) if module.ispkg]
for _name in _MODELS:
    import_module(f"{__name__}.{_name}")

__all__ = ["Attribution", "Shares", "auc", "brier", "infer", "logistic", "minimise", "multinomial", "shares"]
__all__ += _MODELS

"""The array level: one module for each model, each with the verbs `fit` and `curves`.

`fit(sample, ...)` returns an `Estimate`, and `curves(sample, profile, times, ...)` returns `Curves`. Models with
coefficients also have `influence(sample, ...)`. Those that maximise a likelihood have `log_likelihood(sample, coef,
...)` and `predict(sample, coef, profiles, times, ...)`, for effects that you give; `minimise` and `infer` make an
estimator of your own from them, and `brier` and `auc` score any predictions. All of them work under `jax.jit`,
`jax.vmap` and `jax.grad`, and report failure through a `crjax.Status`, or as NaN. Their shared keywords are these.

How failures are shared among causes (an option that the method cannot use is an error):
    method: "auto" is "masked" if `masking` is given or the sample has masked sets, and otherwise, or with a second
        stage, "dr". Under `jit` a sample's sets cannot be seen, so there ask for a method by name. An `Attribution` is
        a method of your own. `Shares`, as `shares` gives them, are taken as known, and no working model is fitted.
    sets: for "dr" under `jit`, the masked sets, such as [(2, 3)]. With a second stage they are needed only past 16.
    masking: a `crjax.Masking`; symmetric by default.
    misclassification: a `crjax.Misclassification`, if the reported causes can be wrong.
    missing_model, cause_model: functions from the sample to the (n, q) design matrix, intercept included, of π and of
        h. Both default to an intercept, time, the covariates and the strata, and not the auxiliary columns.
        Or, for "dr", both are cross-fitted probabilities in the order of the input: (n,) that a failure's cause is
        known, or that a second stage found it, and (n, m) of its causes. For nested sets the first is a dict by set.
    tilt: (m,) for "dr" and "impute": added to each cause's logit among the failures whose cause is not known. Zeros
        mean MAR. For a tilt that varies by row, a function from the sample to (n, m).

How errors are found:
    variance: "auto", "robust", "model", "jackknife", "bootstrap" or "small_sample", which is the rule that tables
        use by default. Curves use the robust variance in place of a model-based one.
    resamples: for the bootstrap; 500 by default.
    seed: for the bootstrap and for bands; 0 by default.

For `curves`, and but for `starts`, `level` and a band, for `predict`:
    kind: "incidence" (default), "survival", "cumulative_hazard", "net_survival", "hazard", "time_lost" or
        "restricted_mean".
    given: a time that the subject is known to have survived.
    combine: causes, by number, to be taken together, as in {"either": [1, 3]}. The sum stands in the column of its
        first member, and the other members' columns are left out.
    without: causes, by number, whose hazards are taken to be 0. Their columns are left out.
    starts: (s,) with an (s, k) profile: the increasing times after which each of its rows is in force.
    stratum: the profile's stratum; required if the sample has strata.
    level: of intervals and bands; 0.95 by default.
    band, band_range: whether to add a simultaneous band, and its first and last time.
    monotone: True (default) for the running maximum, "isotonic" to pool violators, False for the raw curve.
    bandwidth: the half-width of the window that smooths a hazard. `kernel` calls it `hazard_bandwidth`.
"""

from importlib import import_module
from pkgutil import iter_modules

from crjax.core.attribution import Attribution, Shares
from crjax.estimators.own_estimators import infer, minimise
from crjax.estimators.regressions import logistic, multinomial
from crjax.estimators.scores import auc, brier
from crjax.estimators.sharing import shares

# Each folder is a model.
_MODELS = [found.name for found in iter_modules(__path__) if found.ispkg]
for _name in _MODELS:
    import_module(f"{__name__}.{_name}")

__all__ = ["Attribution", "Shares", "auc", "brier", "infer", "logistic", "minimise", "multinomial", "shares"]
__all__ += _MODELS

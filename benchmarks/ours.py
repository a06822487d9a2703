"""crjax's side of each job, through the public interface alone."""

import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import crjax
from benchmarks.data import COVARIATES, HORIZONS, TIMES, WIDE
from benchmarks.loops import REPLICATES
from benchmarks.timing import Side


def _study(design, fit, columns):
    def answer(_):
        with jax.enable_x64(True):
            estimate = fit(crjax.Sample.from_arrays(*columns, n_causes=len(design.truth)))
        return np.append(estimate.coef, estimate.se)

    return Side(
        lambda: crjax.simulate.study(design, {"": fit}, replicates=REPLICATES, progress=False).summary(), answer
    )


def study(table, model=crjax.estimators.additive):
    design = crjax.simulate.designs.bordes_2014(n=1000, mechanism="mar")
    return _study(design, partial(model.fit, method="dr"), (table.time, table.cause, table.z))


study_cox = partial(study, model=crjax.estimators.cox)


def study_model2(table):
    columns = table.time, table[["c1", "c2", "c3"]] > 0, table.z
    return _study(crjax.simulate.designs.masked_model_2(n=500), crjax.estimators.cox_shared_baseline.fit, columns)


def _first_ten(summary):
    return np.append(summary.estimate[:10], summary.se[:10])


def additive(table):
    outcome = crjax.Outcome("time", "cause")
    return Side(lambda: crjax.additive(table, outcome, COVARIATES, variance="robust").summary(), _first_ten)


def additive_dr(table):
    outcome = crjax.Outcome("time", "seen", unknown=-1)
    return Side(lambda: crjax.additive(table, outcome, COVARIATES, method="dr").summary(), _first_ten)


def imputed(table):
    warnings.filterwarnings("ignore", "More imputations")
    outcome = crjax.Outcome("time", "seen", unknown=-1)
    return Side(lambda: crjax.cox(table, outcome, COVARIATES, imputations=20).summary(), _first_ten)


def model1(table):
    outcome = crjax.Outcome("time", "cause")
    return Side(lambda: crjax.cox_shared_effect(table, outcome, COVARIATES).summary(), _first_ten)


def weibull(table):
    def answer(summary):
        own = summary.estimate["1"]
        return np.append(own[COVARIATES], np.exp(own["(log_shape)"]))

    return Side(lambda: crjax.parametric(table, crjax.Outcome("time", "cause"), COVARIATES).summary(), answer)


def forecast(table):
    fit = crjax.parametric(table, crjax.Outcome("time", "cause"), COVARIATES)
    return Side(lambda: fit.forecast(HORIZONS, table, given="time"), lambda found: found.estimate)


def scores(table):
    risks = table[COVARIATES[:2]].to_numpy()[:, None] * np.array(HORIZONS)[:, None] / 2
    outcome = crjax.Outcome("time", "seen", unknown=-1)
    return Side(lambda: crjax.score(table, outcome, risks, HORIZONS), lambda found: found.estimate)


def own_scores(table):
    warnings.filterwarnings("ignore", "These scores are optimistic")
    fit = crjax.cox(table, crjax.Outcome("time", "seen", unknown=-1), COVARIATES)
    return Side(lambda: fit.score(HORIZONS), lambda found: found.estimate)


def inspections(table):
    outcome = crjax.Outcome("time", "part", censored="running", after="after")
    return Side(lambda: crjax.parametric(table, outcome, COVARIATES[:2]).lives(), lambda lives: lives.estimate)


def matched(table):
    outcome = crjax.Outcome("time", "cause")
    return Side(lambda: crjax.cox_shared_effect(table, outcome, COVARIATES, strata="pair").summary(), _first_ten)


def profiles(table):
    def answer(_):
        complete = crjax.cox(table, crjax.Outcome("time", "cause"), COVARIATES)
        return complete.predict("incidence", table[:10_000], TIMES[-1], intervals=False).estimate[::3]

    fit = crjax.cox(table, crjax.Outcome("time", "seen", unknown=-1), COVARIATES)
    return Side(lambda: fit.predict("incidence", table[:10_000], TIMES, intervals=False, progress=False), answer)


def _first_cause(model, cause, **options):
    outcome = crjax.Outcome("time", cause, unknown=-1 if cause == "seen" else ())
    return lambda table: Side(lambda: model(table, outcome, COVARIATES, **options).summary(), _first_ten)


fine_gray_dr = _first_cause(crjax.fine_gray, "seen")
fine_gray = _first_cause(crjax.fine_gray, "cause", variance="robust")
efron = _first_cause(crjax.cox, "cause", ties="efron", variance="robust")
breslow = _first_cause(crjax.cox, "cause", variance="robust")
cox_dr = _first_cause(crjax.cox, "seen")


def cox_wide(table):
    outcome = crjax.Outcome("time", "seen", unknown=-1)
    return Side(lambda: crjax.cox(table, outcome, WIDE).summary(), lambda lines: np.append(lines.estimate, lines.se))


def likelihood(table, x64=False):
    """The predictors stand in the sample's covariates, as a network's would. The answer has nothing missing."""
    jax.config.update("jax_enable_x64", x64)

    @jax.jit
    @jax.value_and_grad
    def function(predictors, sample, shares):
        return crjax.estimators.cox.log_likelihood(replace(sample, covariates=predictors), lambda z: z, method=shares)

    def prepared(cause):
        columns = table.time.to_numpy(), cause.to_numpy(), table[COVARIATES[:2]].to_numpy()
        sample = crjax.Sample.from_arrays(*(x if x64 else x.astype(np.float32) for x in columns), n_causes=2)
        return jax.device_put((sample.covariates, sample, crjax.estimators.shares(sample, method="impute")))

    def answer(_):
        inputs = prepared(table.cause)
        return np.asarray(function(*inputs)[1])[np.argsort(inputs[1].order)[:1000], 0]

    inputs = prepared(table.seen)
    return Side(lambda: jax.block_until_ready(function(*inputs)), answer)


likelihood_float64 = partial(likelihood, x64=True)


def gray(table):
    def run():
        return crjax.nonparametric(table, crjax.Outcome("time", "cause"), "z1").test_groups(test="gray")

    return Side(run, lambda tests: tests.p)


def time_trend(table):
    def run():
        return crjax.cox(table, crjax.Outcome("time", "cause"), COVARIATES[:3]).test_time_trend()

    return Side(run, lambda tests: tests.p["1"])


def marginal(table):
    fit, arms = (
        crjax.cox(table, crjax.Outcome("time", "cause"), COVARIATES),
        [crjax.Marginal({"z1": z}) for z in (1, 0)],
    )
    return Side(
        lambda: fit.contrast("incidence", *arms, [0.5, 1, 1.5]),
        lambda found: np.append(found.estimate[:3], found.se[:3]),
    )


def marginal_estimates(table):
    return marginal(table)._replace(answer=lambda found: found.estimate)


def incidence(table):
    def run():
        return crjax.nonparametric(table, crjax.Outcome("time", "cause")).predict("incidence", times=TIMES)

    return Side(run, lambda curves: curves.estimate)

"""Scenarios that share a compiled program give what studies of their own do."""

import json
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crjax
from crjax import estimators as models
from crjax.estimators import additive, cox
from crjax.runtime import programs
from crjax.simulate import Design, designs, grid, load, numpy_estimator, study
from crjax.simulate.runner import program
from crjax.simulate.runner.records import Replicate
from crjax.simulate.runner.sizes import shared_sizes

WMC = {"wmc": partial(additive.fit, method="wmc")}
BORDES = partial(designs.bordes_2014, mechanism="mcar")


@pytest.fixture
def compiled(monkeypatch, tmp_path_factory):
    """A list that grows by one for each study's program that is compiled, from an empty cache."""
    calls, real = [], program.compile_with_own_settings
    monkeypatch.setenv("CRJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(program, "_CODES", programs.LruCache(16))
    monkeypatch.setattr(program, "compile_with_own_settings", lambda *given: calls.append(1) or real(*given))
    return calls


def hazards(effect, known):
    return designs.from_hazards(
        lambda t, z: jnp.array([t * jnp.exp(effect * z[0]), 0.4 * t]),
        truth=[[effect], [0]],
        n=30,
        covariates=lambda key, n: jax.random.normal(key, (n, 1)),
        censoring=lambda key, z: 1 + effect,
        known=known,
    )


def exponential_design(rate):
    def draw(key):
        return crjax.Sample.from_arrays(jax.random.exponential(key, (30,)) / rate, np.ones(30, int), n_causes=1)

    return Design(draw, [0.0])


def means(sample):
    return {"coef": jnp.stack([sample.time.mean(), sample.known.mean(), sample.failed.mean()])}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "scenarios"),
    [
        (partial(designs.lu_liang, n=30), {"censoring": [0.15, 0.4]}),
        (partial(designs.bordes_2014, n=30), {"mechanism": ["mar", "mcar"]}),
        (partial(designs.masked_model_2, n=30), {"alpha": [0.1, 0.5]}),
        (hazards, {"effect": [0.5, 1.5], "known": [0.6, 0.9]}),
        (lambda known: hazards(0.5, np.array(known)), {"known": [0.6, 0.9]}),
        (exponential_design, {"rate": [2, 3.5]}),
    ],
)
def test_scenarios_that_differ_in_numbers_compile_once_and_keep_their_draws(design, scenarios, compiled):
    found = grid(design, scenarios, {"means": means}, truth={"means": np.zeros(3)}, replicates=3, seed=5)
    assert len(compiled) == 1
    for values, each in found.items():
        draw = design(**dict(zip(scenarios, values, strict=True))).draw
        expected = jax.jit(lambda key, draw=draw: means(draw(key)))(jax.random.fold_in(jax.random.key(5), 2))
        np.testing.assert_allclose(each.estimates()["estimate"][-3:], expected["coef"], rtol=1e-12)


@pytest.mark.slow
def test_sizes_share_a_padded_program_unless_an_estimator_could_see_the_padding(compiled, assert_same):
    estimators = WMC | {"mean": lambda sample: {"coef": sample.time.mean()}}
    estimators["rows"] = numpy_estimator(lambda sample: {"coef": len(sample.time)})
    options = {"replicates": 20, "truth": {"mean": 0, "rows": 0}}
    found = grid(BORDES, {"n": [30, 50, 40]}, estimators, **options)
    assert len(compiled) == 3 + 1  # each size's draw, and one fit
    assert found.summary().xs("rows", level="estimator")["bias"].tolist() == [30, 50, 40]
    assert_same(found[30], study(BORDES(n=30), estimators, **options))


def caught(sample):
    """An estimator that tries to look at its rows, and carries on if that raises an `Exception`."""
    try:
        n = len(sample.time)
    except Exception:
        n = 1
    return {"coef": n * WMC["wmc"](sample).coef}


@pytest.mark.parametrize(
    "estimator",
    [
        caught,
        lambda sample: {"coef": additive.influence(sample, method="wmc").std(axis=0)},
        lambda sample: {"coef": sum(leaf.size for leaf in jax.tree.leaves(sample)) * WMC["wmc"](sample).coef},
        jax.jit(lambda sample: {"coef": sample.time.mean()}),
        partial(additive.fit, method="ipw", missing_model=lambda sample: jnp.ones((len(sample.time), 1))),
    ],
)
def test_code_that_could_see_the_rows_is_never_given_padding(estimator):
    assert shared_sizes([BORDES(n=30), BORDES(n=50)], lambda _: {"it": estimator}, 20) == [None, None]


def test_sizes_are_padded_only_where_that_costs_less_than_compiling():
    def sizes(replicates, **options):
        listed = [BORDES(n=n) for n in (50, 100, 5000)]
        return shared_sizes(listed, lambda _: {"it": partial(additive.fit, method="wmc", **options)}, replicates)

    assert sizes(100) == [5000, 5000, 5000]
    assert sizes(10_000) == sizes(100, variance="bootstrap") == [100, 100, None]
    assert sizes(10**6) == [None, None, None]


ON_A_RIDGE = (
    "In replicate 16, negative shares give the likelihood a narrow ridge, which Newton's method follows for over 90 "
    "steps. Padded or not, rounding then moves its standard errors by 1e-4, and can change its status."
)


def band(module, profile, **options):
    return partial(module.curves, profile=profile, times=[0.1, 0.3, 0.6], band=True, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        (designs.lu_liang, partial(cox.fit, variance="small_sample")),
        (designs.lu_liang, partial(cox.fit, method="ipw", ties="efron", variance="jackknife")),
        (designs.lu_liang, partial(additive.fit, variance="bootstrap", resamples=20)),
        (designs.lu_liang, partial(additive.fit, method="t_optimal")),
        (designs.lu_liang, band(models.fine_gray, [0.5, 0], method="impute")),
        pytest.param(designs.lu_liang, band(models.fine_gray, [0.5, 0]), marks=pytest.mark.xfail(reason=ON_A_RIDGE)),
        (designs.lu_liang, band(models.nonparametric, None, kind="time_lost", monotone="isotonic")),
        (designs.lu_liang, band(cox, [0.5, 0], kind="hazard", method="impute")),
        (designs.masked_model_1, partial(models.cox_shared_effect.fit, method="gls")),
        (designs.masked_model_2, models.cox_shared_baseline.fit),
        (designs.masked_model_2, band(models.parametric, [5.0])),
    ],
)
def test_padding_changes_no_result(design, estimator):
    """The smaller samples are thin enough for some fits to fail."""
    shape = program.Program(Replicate(design(n=25).draw, {"": estimator})).shapes[0][""]["estimate"].shape
    options = {"replicates": 40, "truth": {"it": np.zeros(shape)}}
    assert shared_sizes([design(n=25), design(n=130)], lambda _: {"it": estimator}, 40) == [130, 130]
    padded = grid(design, {"n": [25, 130]}, {"it": estimator}, **options)[25].estimates()
    alone = study(design(n=25), {"it": estimator}, **options).estimates()
    assert padded["status"].equals(alone["status"])
    padded, alone = (each[each["status"] == 0] for each in (padded, alone))  # the others' numbers are never used
    assert len(alone.index.unique("replicate")) >= 10
    np.testing.assert_allclose(padded, alone, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(padded["estimate"], alone["estimate"], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_a_folder_is_extended_whatever_sizes_stand_beside_it(tmp_path, assert_same):
    grid(BORDES, {"n": [30, 50]}, WMC, replicates=10, checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "n=30" / "study.json").read_text())
    assert (manifest["format"], manifest["rows"]) == (1, 50)
    with warnings.catch_warnings(action="error", category=crjax.CrjaxWarning):
        grid(BORDES, {"n": [30]}, WMC, replicates=20, checkpoint=tmp_path)
    assert_same(load(tmp_path / "n=30"), study(BORDES(n=30), WMC, replicates=20))


def test_programs_are_kept_on_disk_without_the_designs_numbers(compiled, monkeypatch):
    def mean_time(rate):
        monkeypatch.setattr(program, "_CODES", programs.LruCache(16))  # as in a new process
        return (
            study(exponential_design(rate), {"means": means}, truth={"means": np.zeros(3)}, replicates=4)
            .summary()["bias"]
            .iloc[0]
        )

    assert mean_time(2) == pytest.approx(3 * mean_time(6))
    assert len(compiled) == 1
    halved = {"means": lambda sample: {"coef": means(sample)["coef"] / 2}}
    study(exponential_design(2), halved, truth={"means": np.zeros(3)}, replicates=4)
    assert len(compiled) == 2

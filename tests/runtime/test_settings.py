"""The caller's JAX settings change no result."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import config
from numpy.testing import assert_allclose, assert_array_equal

import crjax
from crjax.runtime.settings import OWN_SETTINGS, own_settings
from crjax.simulate import Design, designs, study

STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
RANDOM = {"jax_threefry_partitionable": False, "jax_default_prng_impl": "rbg", "jax_random_seed_offset": 3}
RANDOM |= {"jax_random_normal_mode": "high", "jax_legacy_random_uniform": False}
OTHER = {"jax_enable_x64": False, "jax_default_matmul_precision": "bfloat16", "jax_legacy_prng_key": "error"}
OTHER |= {f"jax_transfer_guard_{way}": "disallow" for way in ("host_to_device", "device_to_host", "device_to_device")}
OTHER |= dict.fromkeys(["jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse", "jax_check_tracer_leaks"], True)
OTHER |= dict.fromkeys(["jax_disable_jit", "jax_high_dynamic_range_gumbel", "jax_enable_custom_prng"], True)
ALL = {name: value for name, value in (STRICT | RANDOM | OTHER).items() if name in jax.config.values}
ENVIRONMENT = {name.upper(): str(value) for name, value in ALL.items()}

TABLE = {"t": np.arange(1, 13) / 7, "c": [1, 2, 0, 1, 1, 2, 1, 0, 2, 1, 2, 1], "z": [0, 1, 1] * 4}
OUTCOME = crjax.Outcome("t", "c")


@contextmanager
def by_context(settings):
    """Apply JAX settings in this thread alone, by their context managers."""
    with ExitStack() as stack:
        for name in settings.keys() & jax.config.values.keys():
            stack.enter_context(config.config_states[name](settings[name]))
        yield


@contextmanager
def by_config(settings):
    """Apply JAX settings in the whole process, by `jax.config.update`."""
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        yield


either_way = pytest.mark.parametrize("setting", [by_context, by_config])


def careless():
    """A design and an estimator that break every optional rule. They are local, so that workers get them by value."""

    def draw(key):
        time, z = jax.random.exponential(key, (9,)), jax.random.gumbel(key, (9, 1)) + jnp.arange(1)
        return crjax.Sample.from_arrays(time, time > 0, z + jax.random.normal(jax.random.PRNGKey(1)), n_causes=1)

    def estimator(sample):
        return {"coef": sample.time @ sample.covariates, "se": jnp.log(sample.time[:1] - 0.1)}

    return Design(draw, [0]), {"it": estimator}


def plain_loop(design, estimator):
    """The estimates and standard errors of a study's six replicates, computed without `study`."""
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(np.arange(6))
    found = jax.jit(jax.vmap(lambda key: estimator(design.draw(key))))(keys)
    return np.hstack([found["coef"], found["se"]])


def check_study(context, **options):
    design, estimators = careless()
    with context:
        result = study(design, estimators, replicates=6, chunk_size=3, **options)
    assert_allclose(result.estimates()[["estimate", "se"]], plain_loop(design, estimators["it"]), rtol=1e-12)


def test_every_option_is_one_that_jax_has():
    newer = {"legacy_random_uniform", "random_normal_mode"} if jax.__version_info__ < (0, 12) else set()
    assert {name for name in OWN_SETTINGS if not hasattr(config, name)} <= newer


@either_way
def test_the_callers_settings_come_back_even_after_an_error(setting):
    with setting(ALL):
        before = dict(jax.config.values)
        with pytest.raises(KeyError), own_settings():
            raise KeyError
        assert jax.config.values == before


@either_way
def test_a_study_is_the_plain_loop_and_its_checkpoint_the_same_study(setting, tmp_path):
    check_study(setting(ALL), checkpoint=tmp_path)
    manifest = (tmp_path / "study.json").read_text()
    with ThreadPoolExecutor(1) as pool:
        check_study(setting(ALL), executor=pool)
    check_study(setting({}), checkpoint=tmp_path)
    assert (tmp_path / "study.json").read_text() == manifest


def test_a_mesh_does_not_reach_a_study():
    @contextmanager
    def mesh():
        with jax.set_mesh(jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Explicit,))):
            yield

    check_study(mesh())


@pytest.mark.slow
@pytest.mark.long_after_first
@pytest.mark.parametrize("kind", ["spawn", "dask"])
def test_workers_draw_the_same_samples_whatever_their_environment(kind, monkeypatch, tmp_path):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    with ExitStack() as stack:
        if kind == "spawn":
            executor = stack.enter_context(ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")))
        else:
            distributed = pytest.importorskip("distributed")
            options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
            options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
            cluster = stack.enter_context(distributed.LocalCluster(**options, local_directory=tmp_path))
            executor = stack.enter_context(distributed.Client(cluster))
        assert executor.submit(os.getenv, "JAX_THREEFRY_PARTITIONABLE").result() == "False"
        check_study(by_config({"jax_threefry_partitionable": False}), executor=executor)


def test_a_float64_callback_runs_and_loses_no_digits():
    def called_back(sample):
        # Enough work that XLA leaves the calling thread.
        time = sample.time[:1] + 0 * jnp.sort(jnp.sin(sample.time[0] * jnp.arange(2000)))[0]
        shape = jax.ShapeDtypeStruct((1,), np.float64)
        return {"coef": jax.pure_callback(lambda t: np.float64(t) / 3, shape, time, vmap_method="sequential")}

    estimators = {"back": called_back, "plain": lambda sample: {"coef": sample.time[:1] / 3}}
    with by_config({"jax_enable_x64": False}):
        found = study(designs.masked_model_1(n=9), estimators, replicates=40).estimates()["estimate"]
    assert_allclose(found["back"], found["plain"], rtol=1e-15)


@either_way
def test_designs_and_hiding(setting):
    def everything():
        def truth(sample):
            return crjax.estimators.additive.fit(sample, method="cc")

        real = designs.from_table(TABLE, OUTCOME, "z", truth, known=0.6)
        known = {"known": lambda sample: {"coef": sample.known @ sample.covariates / 7}}
        hidden = crjax.simulate.hide_causes(TABLE, OUTCOME, known=0.6)[0]["c"]
        shares = study(real, known, replicates=4, truth={"known": [0]}).estimates()["estimate"]
        return real.truth, shares, hidden, designs.masked_model_2().curves([1], [0.1])

    with setting(ALL):
        found = everything()
    for ours, usual in zip(found, everything(), strict=True):
        assert_array_equal(ours, usual)


def bootstrap_se(seed, size):
    """The bootstrap standard error of the log of a constant hazard, from a seed's draws for `size` padded rows."""
    keys = [jax.random.fold_in(jax.random.key(seed), index) for index in range(5)]
    weights = np.array([jax.random.exponential(key, (size,))[:12] for key in keys])
    return np.log(weights @ (np.array(TABLE["c"]) == 1) / (weights @ TABLE["t"])).std(ddof=1)


BOOTSTRAP = {"family": "exponential", "variance": "bootstrap", "resamples": 5, "seed": 4}


@either_way
def test_a_tables_bootstrap_has_the_usual_draws(setting):
    with setting(ALL):
        fit = crjax.parametric(TABLE, OUTCOME, None, **BOOTSTRAP)
        summary = pickle.loads(pickle.dumps(fit)).summary()
    assert_allclose(summary["se"].iloc[0], bootstrap_se(4, 200), rtol=1e-7)


@pytest.mark.slow
def test_the_array_level_has_the_usual_draws_and_survives_strict_promotion():
    def fit(time):
        sample = crjax.Sample.from_arrays(time, np.array(TABLE["c"]), n_causes=2, until=9)
        return crjax.estimators.parametric.fit(sample, **BOOTSTRAP).joint_covariance[0, 0]

    with by_context(STRICT | RANDOM):
        variance = jax.jit(fit)(TABLE["t"])
    assert_allclose(variance**0.5, bootstrap_se(4, 12), rtol=1e-7)


@pytest.mark.parametrize(
    "design",
    [
        designs.bordes_2014(n=9),
        designs.lu_liang(n=9),
        designs.masked_model_2(n=9),
        designs.from_hazards(lambda t, z: jnp.array([t, t**2]), [0], n=9, known=0.5),
    ],
)
def test_built_in_designs_draw_the_same_at_the_array_level(design):
    key = jax.random.key(0)
    with by_context(STRICT | RANDOM):
        sample = jax.jit(design.draw)(key)
    assert_array_equal(sample.time, jax.jit(design.draw)(key).time)


@pytest.mark.slow
@pytest.mark.parametrize("name", crjax.api.models.__all__)
def test_every_verb_traces_under_strict_promotion(name):
    module, profile = getattr(crjax.estimators, name), None if name == "nonparametric" else [0.5]

    def verbs(key):
        sample = jax.tree.map(lambda leaf: leaf[0], crjax.stack([designs.bordes_2014(n=n).draw(key) for n in (9, 11)]))
        influence = module.influence(sample) if hasattr(module, "influence") else None
        return module.fit(sample).ok, module.curves(sample, profile, [0.5], band=True).band_lower, influence

    with by_context(STRICT):
        assert jax.eval_shape(verbs, jax.random.key(0))[1].shape == (1, 2)


ANALYSIS = """
import pickle, sys
from matplotlib.figure import Figure
import crjax

table, outcome = crjax.demo_table(n=90), crjax.Outcome("years", "status", censored="alive", unknown="unknown")
fit, who = crjax.additive(table, outcome, "treated"), {"treated": 1}
fit.plot("incidence", newdata=who, ax=Figure().subplots())
groups = crjax.nonparametric(table, outcome, "treated", method="cc")
found = [fit.summary(), fit.influence, fit.residuals("martingale"), fit.predict("incidence", who, [2, 99], band=True)]
found += [fit.sensitivity("cancer", [1]), groups.test_groups()]
found += [crjax.simulate.papers.reproduce("bordes-2010-1", replicates=3).table]
sys.stdout.buffer.write(pickle.dumps(found))
"""


@pytest.mark.long
def test_a_whole_analysis_whatever_the_environment():
    def run(extra):
        environment = os.environ | {"PYTHONPATH": str(Path(crjax.__file__).parents[1])} | extra
        done = subprocess.run([sys.executable, "-c", ANALYSIS], env=environment, capture_output=True, check=False)
        assert done.returncode == 0, done.stderr.decode()
        return pickle.loads(done.stdout)

    with ThreadPoolExecutor(2) as pool:
        for ours, usual in zip(*pool.map(run, [ENVIRONMENT, {}]), strict=True):
            assert ours.equals(usual)

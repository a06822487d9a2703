"""Estimators that take a key, that are plain NumPy, or that raise."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crjax
from crjax.simulate import Design, grid, load, numpy_estimator, study


@pytest.fixture
def values(design):
    """Run a study, and give each estimator's estimates by its name."""

    def run(estimators, **options):
        found = study(design, estimators, **{"replicates": 20} | options).estimates()["estimate"]
        return {name: found[name].to_numpy() for name in estimators}

    return run


def noise(sample, key):
    return {"coef": jax.random.uniform(key, (1,))}


def test_a_key_depends_only_on_the_seed_and_the_replicate_and_leaves_the_samples_alone(values, estimators):
    alone = values({"noise": noise})["noise"]
    together = values({"a": jax.jit(noise), "z": lambda s, *, key: noise(s, key)} | estimators, chunk_size=7)
    assert_array_equal([together["a"], together["z"]], [alone, alone])
    assert_allclose(together["mean"], values(estimators)["mean"], rtol=1e-14)
    assert len({*alone, *values({"noise": noise}, seed=1)["noise"]}) == 40
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 3), 0x9E3779B9)  # as the manual gives it
    assert alone[3] == noise(None, key)["coef"][0]


def test_a_key_is_none_of_those_that_a_design_makes():
    def draw(key):
        keys = jnp.concatenate([key[None], jax.random.split(key, 8)])
        return crjax.Sample.from_arrays(jax.vmap(jax.random.uniform)(keys), np.ones(9, int), n_causes=1)

    nearest = {"it": lambda sample, key: {"coef": jnp.abs(sample.time - jax.random.uniform(key)).min()}}
    assert study(Design(draw, 0), nearest, replicates=50).estimates()["estimate"].min() > 0


def test_a_key_that_an_estimator_already_has_is_not_replaced(values):
    own = jax.random.key(5)
    given = {
        "default": lambda sample, key=own: noise(sample, key),
        "partial": partial(noise, key=own),
        "decorated": wraps(noise)(lambda sample: noise(sample, own)),
        "open": lambda sample, **options: noise(sample, options.get("key", own)),
    }
    assert_array_equal(np.unique(list(values(given).values())), noise(None, own)["coef"])


def test_numpy_estimators_get_their_own_copies_of_the_same_samples_in_the_calling_thread(values):
    def spoiling(sample):
        assert threading.current_thread() is caller
        assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(sample))
        total = sample.time[sample.known].sum()
        sample.time[:] = 0
        return {"coef": [total]}

    caller, plain = threading.current_thread(), numpy_estimator(spoiling)
    found = values({"a": plain, "b": plain, "jax": lambda s: {"coef": (s.time @ s.known)[None]}}, replicates=70)
    assert_allclose([found["a"], found["b"]], [found["jax"]] * 2, rtol=1e-13)


def resampled():
    return {"it": numpy_estimator(lambda s, key: {"coef": np.random.default_rng(key).choice(s.covariates)})}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_keys_and_numpy_estimators_and_their_errors_on_an_executor(values, kind):
    given = resampled() | {"noise": lambda sample, key: {"coef": jax.random.uniform(key, (1,))}}
    usual = values(given)
    late = numpy_estimator(lambda s, key: {"coef": [1 / int(given["it"](s, key=key)["coef"][0] != usual["it"][9])]})
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, mp_context=spawn) as pool:
        found = values(given, executor=pool, chunk_size=7)
        with pytest.raises(ZeroDivisionError, match="estimator 'late', at replicate 9"):
            values({"late": late}, executor=pool)
    assert_allclose(list(found.values()), list(usual.values()), rtol=1e-14)


@pytest.mark.parametrize(
    ("failure", "reason"), [({"status": crjax.Status.SINGULAR}, "SINGULAR"), ({"coef": np.nan}, "NOT_FINITE")]
)
def test_a_numpy_estimator_may_fail_even_on_the_first_sample(design, estimators, values, failure, reason):
    means = values(estimators)["mean"]

    def picky(sample):
        mean = sample.covariates.mean(axis=0)
        return failure if abs(mean[0] - means[[0, 7]]).min() < 1e-12 else {"coef": mean, "se": [1]}

    result = study(design, {"it": numpy_estimator(picky)}, replicates=20)
    assert result.failures()["failed"].to_dict() == {("it", reason): 2}
    assert_allclose(result.summary()[["bias", "mean_se"]], [[np.delete(means, [0, 7]).mean() - 1, 1]])


def test_numpy_curves_in_a_grid(design, tmp_path):
    curve = {"it": numpy_estimator(lambda sample: {"estimate": [[1, 2], [3, 4]]})}
    options = {"truth": {"it": [[1, 1], [3, 3]]}, "times": [0, 2], "replicates": 3, "checkpoint": tmp_path}
    grid(lambda k: design, {"k": [1]}, curve, **options)
    assert load(tmp_path).curve_summary()["mise"].tolist() == [0, 2]


def test_a_numpy_estimators_checkpoint_is_checked_each_time(values, tmp_path):
    values(resampled(), checkpoint=tmp_path)
    assert_array_equal(
        values(resampled(), checkpoint=tmp_path, replicates=40)["it"], values(resampled(), replicates=40)["it"]
    )
    for manifest in ("kept", "lost"):
        with pytest.raises(crjax.DataError, match="another estimator" if manifest == "kept" else "another study"):
            values({"it": numpy_estimator(lambda s, key: {"coef": s.covariates[0]})}, checkpoint=tmp_path)
        (tmp_path / "study.json").unlink(missing_ok=True)


def test_an_error_in_a_numpy_estimator_keeps_the_finished_chunks(values, tmp_path):
    calls = iter(range(16))
    tiring = numpy_estimator(lambda sample: {"coef": [1 / int(next(calls, None) is not None)]})
    with pytest.raises(ZeroDivisionError, match="In estimator 'it', at replicate 15: division"):
        values({"it": tiring}, checkpoint=tmp_path, chunk_size=10)
    assert load(tmp_path).replicates == 10


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda sample: {"status": 1}, "no estimate in any of the first 100"),
        (lambda sample: 1.0, "must return an Estimate"),
        (lambda sample: {"coef": [1], "status": True}, "one integer"),
        (lambda sample: {"coef": [1]} | ({"se": [1]} if sample.known[0] else {}), "same fields and shapes"),
        (3, "takes a function"),
    ],
)
def test_bad_numpy_estimators_are_refused(values, function, message):
    with pytest.raises(crjax.DataError, match=message):
        values({"it": numpy_estimator(function)})


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda sample: np.median(sample.time), jax.errors.TracerArrayConversionError),
        (lambda sample: float(sample.time[0]), jax.errors.ConcretizationTypeError),
        (lambda sample: sample.time[sample.known], jax.errors.NonConcreteBooleanIndexError),
        (lambda sample, generator: None, TypeError),
    ],
)
def test_a_function_that_cannot_be_traced_is_told_how(values, estimators, function, kind):
    with pytest.raises(kind) as caught:
        values(estimators | {"mine": function})
    assert str(caught.value).startswith("In estimator 'mine': ")
    assert "crjax.simulate.numpy_estimator(function)" in str(caught.value)


def test_an_error_names_its_estimator_and_keeps_its_type_and_data(values, estimators):
    with pytest.raises(crjax.DataError, match=r"^In estimator 'mine': method must be .*'guess'\.(?!\nA study)"):
        values(estimators | {"mine": partial(crjax.estimators.additive.fit, method="guess")})
    with pytest.raises(KeyError, match="In estimator 'mine'") as caught:
        values(estimators | {"mine": lambda sample: {}["age"]})
    assert caught.value.args == ("age",)


def test_an_error_in_a_callback_names_its_estimator(values, estimators):
    def mine(sample):
        shape = jax.ShapeDtypeStruct((1,), float)
        return {"coef": jax.pure_callback(lambda _: 1 / 0, shape, sample.time, vmap_method="sequential")}

    with pytest.raises(jax.errors.JaxRuntimeError, match="In estimator 'mine'"):
        values(estimators | {"mine": mine}, replicates=1, chunk_size=1)

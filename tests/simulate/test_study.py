from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crjax
from crjax.estimators import additive
from crjax.simulate import Design, designs, grid, study


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_a_real_study_is_the_plain_loop_whatever_the_chunks_and_compiles_once(assert_same, compilations):
    def run(**options):
        return study(designs.bordes_2014(n=121), {"dr": partial(additive.fit, method="dr")}, seed=7, **options)

    first = run(replicates=150)
    assert compilations
    compilations.clear()
    again = run(replicates=200, chunk_size=70)
    assert not compilations
    np.testing.assert_array_equal(again.estimates()[:300], first.estimates())
    assert_same(run(replicates=150, chunk_size=7), first)

    one = jax.jit(lambda key: additive.fit(designs.bordes_2014(n=121).draw(key), method="dr"))
    for replicate in (0, 64, 149):
        fit, kept = one(jax.random.fold_in(jax.random.key(7), replicate)), first.estimates().loc[("dr", replicate)]
        np.testing.assert_allclose(kept[["estimate", "se"]], np.hstack([fit.coef, fit.se]), rtol=1e-9)
    summary = again.summary()
    assert summary.index.tolist() == [("dr", 1, "z"), ("dr", 2, "z")]
    assert summary.index.names == ["estimator", "cause", "term"]
    assert (summary["bias"].abs() < 4 * summary["bias_mcse"]).all()


def test_programs_that_differ_only_deep_inside_are_not_confused(design):
    def scaled(place):
        constants = np.ones(5000)
        constants[place] = 2
        inner = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * jnp.asarray(constants)[x.astype(int)], 1.0))
        return {"it": lambda sample: {"coef": inner(0 * sample.time[0] + 2500)[None]}}

    def called_back(value):
        shape = jax.ShapeDtypeStruct((1,), float)
        call = partial(jax.pure_callback, lambda _: np.array([value]), shape, vmap_method="sequential")
        return {"it": lambda sample: {"coef": call(sample.time[0] > 0)}}

    def first(estimators):
        return study(design, estimators, replicates=2).estimates()["estimate"].iloc[0]

    assert [first(scaled(2500)), first(scaled(2501))] == [4, 1]
    assert [first(called_back(np.float32(1).item())), first(called_back(2.0))] == [1, 2]


def test_scenarios_that_differ_in_arrays_share_compiled_code_but_not_results(compilations):
    known = {"known": lambda sample: {"coef": sample.known.mean(dtype=float)}}
    shares = []
    for alpha in (0.1, 0.5):
        compilations.clear()
        result = study(designs.masked_model_1(n=77, alpha=alpha), known, replicates=300, truth={"known": 1 - alpha})
        shares.append(result.summary().iloc[0])
    assert not compilations
    assert all(abs(share["bias"]) < 4 * share["bias_mcse"] for share in shares)


def test_a_study_runs_in_float64_whatever_the_caller_uses(design, estimators, assert_same):
    with jax.enable_x64(False):
        result = study(design, estimators, replicates=20)
        assert jnp.zeros(1).dtype == np.float32
    assert_same(result, study(design, estimators, replicates=20))


def test_seeds_give_unrelated_samples(design, estimators):
    values = [study(design, estimators, replicates=50, seed=s).estimates()["estimate"] for s in (0, 1, 2**40)]
    assert len(np.unique(values)) == 150


@pytest.mark.slow
def test_real_curves_use_their_own_limits_and_count_times_past_the_data():
    design, times = designs.bordes_2014(n=60, mechanism="mcar"), [0.1, 0.2, 0.7]
    curves = partial(additive.curves, profile=[1], times=times, method="wmc")
    truth = design.curves([1], times)
    result = study(design, {"F": curves}, replicates=200, truth={"F": truth}, times=times)
    raw, summary = result.estimates().xs((2, 0.2), level=("cause", "term")), result.summary()
    assert (
        summary.loc[("F", 2, 0.2), "coverage"] == ((raw["lower"] <= truth[1, 1]) & (truth[1, 1] <= raw["upper"])).mean()
    )
    assert summary.loc[("F", 2, 0.2), "failed"] == 0
    late = summary.loc[("F", 2, 0.7), "failed"]
    assert 0 < late < 200
    assert result.failures()["failed"].to_dict() == {("F", "NOT_FINITE"): late}


def test_real_failures_are_counted_by_reason():
    design = designs.bordes_2010(n=3)
    result = study(design, {"wmc": partial(additive.fit, method="wmc")}, replicates=200)
    samples = jax.jit(jax.vmap(lambda i: design.draw(jax.random.fold_in(jax.random.key(0), i))))(np.arange(200))
    unknown = (samples.failed.any(axis=1) & ~samples.known.any(axis=1)).sum()
    assert result.failures().loc[("wmc", "NO_KNOWN_CAUSE"), "failed"] == unknown > 0
    assert result.failures()["failed"].sum() == result.summary()["failed"].iloc[0]
    assert "NO_KNOWN_CAUSE" in str(result)
    assert len(result.estimates()) == 400


def test_a_grid_is_its_studies_in_one_table(estimators, tmp_path, assert_same):
    scenarios = {"n": [40, 30], "mechanism": ["mcar", "mar"]}
    options = {"replicates": 30, "truth": lambda n, mechanism: {"mean": [n]}, "checkpoint": tmp_path}
    result = grid(designs.bordes_2014, scenarios, estimators, **options)
    assert list(result) == [(40, "mcar"), (40, "mar"), (30, "mcar"), (30, "mar")]
    alone = study(designs.bordes_2014(n=30, mechanism="mar"), estimators, replicates=30, truth={"mean": [30]})
    assert_same(result[30, "mar"], alone)
    assert_same(crjax.simulate.load(tmp_path / "mechanism=mar,n=30"), alone)
    assert result.summary().index.names == ["n", "mechanism", "estimator", "cause", "term"]
    np.testing.assert_allclose(result.summary().loc[(30, "mar")], alone.summary())
    assert len(result.estimates()) == 120
    assert result.failures().empty
    assert result.efficiency("mean")["efficiency"].tolist() == [1] * 4
    assert "4 scenarios of 30 replicates" in str(result)
    assert crjax.simulate.load(tmp_path).summary().equals(result.summary())


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"n": 40}, "list of values"),
        ({"n": []}, "not empty"),
        ({}, "not empty"),
        ({"n": [40, 40]}, "listed twice"),
        ({"n": [[40]]}, "cannot label"),
        ({"term": [1]}, "other than"),
        ([{"n": 40}, {"mechanism": "mar"}], "Every scenario needs"),
    ],
)
def test_bad_grids_are_refused(estimators, scenarios, message):
    with pytest.raises(crjax.DataError, match=message):
        grid(designs.bordes_2014, scenarios, estimators, replicates=5)


def giving(**fields):
    """An estimator that returns these fields, whatever its sample."""
    return {"it": lambda sample: SimpleNamespace(**fields)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": designs.bordes_2014}, "must be a crjax.simulate.Design"),
        ({"design": Design(lambda key: jnp.ones(3), [1])}, "one crjax.Sample"),
        ({"design": Design(designs.bordes_2014(n=40).draw, [1], terms=["a", "b"])}, "names 2 terms"),
        ({"estimators": additive.fit}, "dict from names"),
        ({"estimators": {"dr": "dr"}}, "function of a sample"),
        ({"estimators": giving(beta=1)}, "must return an Estimate"),
        ({"estimators": giving(coef=[1, 2])}, "its truth has shape"),
        ({"estimators": giving(coef=[])}, "study its `curves`"),
        ({"estimators": giving(coef=[1], se=[1, 2])}, "se of shape"),
        ({"estimators": giving(coef=[1], lower=[1])}, "both of lower and upper"),
        ({"estimators": giving(coef=[1], status=True)}, "one integer"),
        ({"estimators": giving(estimate=[1])}, "gives curves"),
        ({"estimators": giving(estimate=[1, 2]), "truth": {"it": [1, 2]}, "times": [2, 1]}, "increasing"),
        ({"truth": [1]}, "must be a dict"),
        ({"truth": {"maen": [1]}}, "names 'maen'"),
        ({"times": [1]}, "no estimator returns any"),
        ({"replicates": 0}, "replicates must be"),
        ({"replicates": 1e4}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"executor": 4}, "executor must be"),
        ({"checkpoint": True}, "path of a folder"),
        ({"checkpoint": __file__}, "is a file"),
    ],
)
def test_bad_studies_are_refused(design, estimators, options, message):
    with pytest.raises(crjax.DataError, match=message):
        study(**{"design": design, "estimators": estimators, "replicates": 5} | options)

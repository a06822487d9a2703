"""Each design against its own definition, simulated in NumPy from latent times, or integrated by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import crjax
from crjax.simulate import Design, designs

N = 40_000


def draw(design, seed=0):
    return jax.device_get(jax.jit(design.draw)(jax.random.key(seed)))


def assert_same_law(sample, time, candidates, z):
    """Check that a sample is like these data in the share of each reported set, and in each set's times and z."""
    ours, theirs = (c @ 2 ** np.arange(c.shape[1]) for c in (sample.candidates, candidates))
    assert set(ours) == set(theirs)
    counts = [[(codes == code).sum() for code in set(ours)] for codes in (ours, theirs)]
    assert stats.chi2_contingency(counts).pvalue > 1e-4
    for code in set(ours):
        for a, b in zip([sample.time, *sample.covariates.T], [time, *z.reshape(N, -1).T], strict=True):
            assert stats.ks_2samp(a[ours == code], b[theirs == code], method="asymp").pvalue > 1e-4


def observe(latent, censoring, known, rng):
    """The times and candidates that are seen, from each cause's latent times. `known` is a function of the time."""
    time, failed = np.minimum(latent.min(axis=0), censoring), latent.min(axis=0) < censoring
    hidden = rng.random(N) > known(time)
    return time, (np.eye(len(latent), dtype=bool)[latent.argmin(axis=0)] | hidden[:, None]) & failed[:, None]


def linear(constant, slope, rng):
    """Times whose hazard is `constant` + `slope` × t."""
    return (np.sqrt(constant**2 + 2 * slope * rng.exponential(size=N)) - constant) / slope


@pytest.mark.parametrize("mechanism", ["mcar", "mar"])
def test_bordes_2014(mechanism):
    rng = np.random.default_rng(1)
    z = rng.uniform(0, 2, N)
    latent = np.array([linear(1 + z, 0.5, rng), linear(1 + 2 * z, 0.5, rng)])
    known = {"mcar": lambda t: 0.8, "mar": lambda t: special.expit(-0.2 + t + z)}[mechanism]
    sample = draw(designs.bordes_2014(n=N, mechanism=mechanism))
    assert_same_law(sample, *observe(latent, rng.exponential(1 / 3, N), known, rng), z)
    assert len(np.unique(sample.time)) == N


def test_bordes_2010():
    rng = np.random.default_rng(2)
    z = rng.integers(1, 3, N)
    latent = np.array([linear(2 * z, 1 / 2, rng), linear(3 * z, 2 / 9, rng)])
    assert_same_law(draw(designs.bordes_2010(n=N)), *observe(latent, rng.exponential(1, N), lambda t: 0.5, rng), z)


@pytest.mark.parametrize(("make", "slope"), [(designs.lu_liang, 2), (designs.effraimidis_dahl, 0)])
@pytest.mark.parametrize(("share", "bound"), [(0.15, 3.68), (0.4, 1.29)])
def test_lu_liang_and_its_variant(make, slope, share, bound):
    rng = np.random.default_rng(3)
    z = np.column_stack([rng.random(N), rng.integers(0, 2, N)])
    latent = np.array(
        [rng.exponential(1 / (1.3 + z @ [1, -1])), stats.gompertz.rvs(1 / np.e, size=N, random_state=rng)]
    )
    observed = observe(latent, rng.uniform(0, bound, N), lambda t: special.expit(-2.5 + slope * t + z @ [2, 2]), rng)
    sample = draw(make(n=N, censoring=share))
    assert_same_law(sample, *observed, z)
    assert 1 - sample.failed.mean() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(
    ("make", "beta"), [(designs.masked_model_1, [0.01] * 3), (designs.masked_model_2, [0.01, 0.02, 0.03])]
)
def test_masked_models(make, beta):
    rng = np.random.default_rng(4)
    z = rng.uniform(0, 10, N)
    latent = rng.exponential(1 / (np.array([[0.1], [0.2], [0.3]]) * np.exp(np.outer(beta, z))))
    sets = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]], bool)
    p = sets.T * np.where(sets.sum(axis=1) == 1, 0.7, 0.1)
    reported = (rng.random((N, 1)) > p.cumsum(axis=1)[latent.argmin(axis=0)]).sum(axis=1)
    assert_same_law(draw(make(n=N, alpha=0.3)), latent.min(axis=0), sets[reported], z)


def weibulls(time, z):
    return jnp.array([time**0.5 * jnp.exp(z[0]), time**2, 0.3 * time])


def test_from_hazards_with_censoring_masking_by_period_and_causes_missing_not_at_random():
    tables = [{(1, 2): {1: 0.1, 2: 0.5}}, {(1, 2): {1: 0.6}}]
    design = designs.from_hazards(
        weibulls,
        [[1], [0], [0]],
        n=N,
        covariates=lambda key, n: jax.random.uniform(key, (n,), minval=-1, maxval=0),
        censoring=lambda key, z: jax.random.exponential(key, (len(z),)) * (2 + z[:, 0]),
        masking=crjax.Masking.known(tables, breaks=[0.4]),
        known=lambda time, z, cause: jnp.where(cause == 3, 0.5, 0.9),
    )
    rng = np.random.default_rng(5)
    z = rng.uniform(-1, 0, N)
    latent = np.array([rng.weibull(0.5, N) / np.exp(2 * z), rng.weibull(2, N), rng.exponential(1 / 0.3, N)])
    cause = latent.argmin(axis=0)
    time, candidates = observe(latent, rng.exponential(2 + z), lambda t: np.where(cause == 2, 0.5, 0.9), rng)
    masked = rng.random(N) < np.array([[0.1, 0.5, 0], [0.6, 0, 0]])[(time > 0.4) * 1, cause]
    candidates[masked & candidates.any(axis=1), :2] = True
    assert_same_law(draw(design), time, candidates, z)


@pytest.mark.parametrize(
    "options",
    [
        {"cumulative_hazards": lambda t, z: jnp.array([2 * t, -t])},
        {"cumulative_hazards": lambda t, z: jnp.array([-jnp.expm1(-t)])},  # some never fail
        {"cumulative_hazards": lambda t, z: jnp.array([t]), "known": lambda time, z, cause: 1 + time},
    ],
)
def test_an_impossible_design_gives_invalid_samples(options):
    assert not draw(designs.from_hazards(truth=[], n=50, **options)).valid


def test_a_cured_fraction_is_censored():
    design = designs.from_hazards(lambda t, z: jnp.array([-jnp.expm1(-t)]), [], n=N, censoring=lambda key, z: 50)
    sample = draw(design)
    assert sample.valid
    assert (sample.time == 50).mean() == pytest.approx(np.exp(-1), abs=4 * 0.5 / np.sqrt(N))


def test_designs_draw_in_float32_too():
    with jax.enable_x64(False):
        sample = draw(designs.bordes_2014(n=N, mechanism="mcar"))
    assert sample.valid
    assert sample.time.dtype == np.float32
    assert sample.known.sum() / sample.failed.sum() == pytest.approx(0.8, abs=0.01)


def test_true_curves_match_quadrature_even_with_an_unbounded_hazard():
    design, times, scale = designs.from_hazards(weibulls, [], n=1), [0, 0.3, 2], np.exp(0.2)
    hazards = [lambda t: 0.5 * scale / np.sqrt(t), lambda t: 2 * t, lambda t: 0.3]

    def survival(t):
        return np.exp(-scale * np.sqrt(t) - t**2 - 0.3 * t)

    expected = [[integrate.quad(lambda u, h=h: h(u) * survival(u), 0, t)[0] for h in hazards] for t in times[1:]]
    np.testing.assert_allclose(design.curves([0.2], times), [[0, 0, 0], *expected], atol=1e-7)
    np.testing.assert_allclose(design.curves([0.2], times, kind="survival")[:, 0], survival(np.array(times)))
    np.testing.assert_allclose(design.curves([0.2], [2], kind="hazard")[0], [h(2) for h in hazards])
    np.testing.assert_allclose(design.curves([0.2], [2], kind="net_survival")[0, 1], np.exp(-4))


@pytest.mark.parametrize(
    ("design", "profile", "hazards"),
    [
        (designs.bordes_2014(), [0.5], [2.5, 3]),
        (designs.bordes_2010(), [2], [5, 6 + 4 / 9]),
        (designs.lu_liang(), [0.5, 1], [0.8, np.e]),
        (designs.masked_model_1(), [5], np.exp(0.05) * np.array([0.1, 0.2, 0.3])),
        (designs.masked_model_2(), [5], np.exp([0.05, 0.1, 0.15]) * [0.1, 0.2, 0.3]),
    ],
)
def test_true_hazards_at_time_2(design, profile, hazards):
    np.testing.assert_allclose(design.curves(profile, [2], kind="hazard")[0], hazards)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: designs.bordes_2014(mechanism="nmar"), "'mcar', 'mar'"),
        (lambda: designs.bordes_2014(n=0), "n must be a whole number"),
        (lambda: designs.bordes_2010(n=10.5), "n must be a whole number"),
        (lambda: designs.lu_liang(censoring=15), "0.15, 0.4"),
        (lambda: designs.masked_model_1(alpha=1.2), "probability"),
        (lambda: designs.from_hazards(None, [], n=5), "must be a function"),
        (lambda: designs.from_hazards(weibulls, [], n=5, known=2), "probability"),
        (lambda: designs.from_hazards(weibulls, [], n=5, masking=crjax.Masking.symmetric()), "Masking.known"),
        (lambda: draw(designs.from_hazards(lambda t, z: t, [], n=5)), "one value a cause"),
        (lambda: draw(designs.from_hazards(weibulls, [], n=5, covariates=lambda key, n: jnp.ones(3))), r"\(5, k\)"),
        (lambda: Design(3, []), "draw must be a function"),
        (lambda: Design(print, "big"), "array of numbers"),
        (lambda: Design(print, [1, 2], terms=["a", "a"]), "must all differ"),
        (lambda: Design(print, []).curves([], [1]), "does not know its true curves"),
        (lambda: designs.lu_liang().curves([1], [1]), "one value for each"),
        (lambda: designs.lu_liang().curves([1, 1], [-1]), "not negative"),
        (lambda: designs.lu_liang().curves([1, 1], [1], kind="risk"), "kind must be one of"),
    ],
)
def test_bad_designs_are_refused(call, message):
    with pytest.raises(crjax.DataError, match=message):
        call()

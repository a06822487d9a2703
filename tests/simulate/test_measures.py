"""Measures against plain formulas, and their Monte Carlo errors against the spread of many studies."""

import numpy as np
import pytest
from scipy import stats

import crjax
from crjax.simulate import Study
from crjax.simulate import measures as _measures
from crjax.simulate.runner.records import Target


def study_of(truth, axes="coefficients", terms=("z",), **records):
    """A study of one cause, made from given records."""
    records = {name: {field: np.array(values) for field, values in each.items()} for name, each in records.items()}
    count = len(next(iter(records.values()))["status"])
    target = Target(np.array(truth, float), [1], list(terms), axes)
    return Study(records, dict.fromkeys(records, target), np.arange(count), 0)


def test_six_replicates_by_hand():
    estimate, se = [[0.5], [1], [3], [3.5], [9], [2]], [[0.2], [1], [1.1], [0.5], [1], [np.nan]]
    result = study_of([1], a={"estimate": estimate, "se": se, "status": [0, 0, 0, 0, 7, 0]})
    row, kept = result.summary().iloc[0], np.array([0.5, 1, 3, 3.5])
    expected = {"bias": 1, "bias_mcse": stats.sem(kept), "sd": np.sqrt(6.5 / 3), "mean_se": 0.7, "coverage": 0.5}
    expected |= {"mse": 10.5 / 4, "mse_mcse": stats.sem((kept - 1) ** 2), "rejection": 0.75, "failed": 2}
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert result.summary(level=0.99).iloc[0][["coverage", "rejection"]].tolist() == [0.75, 0.5]
    assert result.failures()["failed"].to_dict() == {("a", "NOT_CONVERGED"): 1, ("a", "NOT_FINITE"): 1}
    assert result.estimates()["estimate"].tolist() == [0.5, 1, 3, 3.5, 9, 2]
    with pytest.raises(crjax.DataError, match="level"):
        result.summary(level=95)
    with pytest.raises(crjax.DataError, match="No estimator"):
        result.curve_summary()


def test_other_nulls_and_one_sided_tests_by_hand():
    plain = {"estimate": [[-1.0], [-0.8], [1], [2.7], [3]], "se": [[1.0]] * 5, "status": [0] * 5}
    result = study_of([1], a=plain, b=plain)

    def rejection(**options):
        return result.summary(**options)["rejection"].tolist()

    assert rejection(null=1) == [0.4, 0.4]
    assert rejection(null={"b": [-2]}) == [0.4, 0.6]
    assert rejection(null=1, alternative="less") == rejection(null=1, alternative="greater") == [0.4, 0.4]
    assert rejection(null=1, alternative="less", level=0.975) == [0.2, 0.2]
    for wrong, message in [
        ({"null": [1, 2]}, "shape"),
        ({"null": {"c": 1}}, "'a', 'b'"),
        ({"alternative": "<"}, "less"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            result.summary(**wrong)


def test_a_one_sided_test_uses_own_limits_only_at_their_level():
    record = {"estimate": [[-3.0]], "se": [[1.0]], "lower": [[-4.0]], "upper": [[0.5]], "status": [0]}
    target = Target(np.zeros(1), [1], ["z"], "coefficients", 0.95)
    result = Study({"a": {name: np.array(x) for name, x in record.items()}}, {"a": target}, np.arange(1), 0)
    assert [result.summary(alternative="less", level=x)["rejection"].item() for x in (0.975, 0.95)] == [0, 1]


def test_what_cannot_be_measured_is_nan_without_a_warning(recwarn):
    lost = {"estimate": [[1.0], [2.0]], "se": [[1.0], [1.0]], "status": [99, 99]}
    result = study_of([1], lost=lost, bare={"estimate": [[1.0], [2.0]], "status": [0, 0]})
    summary = result.summary()
    assert summary.loc["lost"].drop(columns="failed").isna().all(axis=None)
    assert summary.loc["bare", ["mean_se", "coverage", "rejection"]].isna().all(axis=None)
    assert summary["bias"].iloc[1] == 0.5
    assert result.failures().index.tolist() == [("lost", "status 99")]
    unknown = study_of([np.nan], a=lost | {"status": [0, 0]}).summary().iloc[0]
    assert unknown[["bias", "coverage"]].isna().all()
    assert unknown["rejection"] == 0.5
    assert not recwarn.list


def test_efficiency_pairs_the_replicates():
    a = {"estimate": [[1.0], [-2.0], [50.0]], "status": [0, 0, 0]}
    result = study_of([0], a=a, b={"estimate": [[2.0], [4.0], [0.0]], "status": [0, 0, 6]})
    assert result.efficiency("a").loc[("b", 1, "z")].tolist() == pytest.approx([0.25, 0, 1])
    with pytest.raises(crjax.DataError, match="'a', 'b'"):
        result.efficiency("c")


def test_curves_by_hand():
    estimate = np.array([[1, 2, 3], [2, 2, 1], [1, 4, np.nan]])[..., None]
    band = np.array([np.nan, 1.5, 1.5])[:, None]
    record = {"estimate": estimate, "band_lower": estimate - band, "band_upper": estimate + band, "status": [0] * 3}
    record |= {"se": 9 + 0 * estimate, "lower": estimate - 0.5, "upper": estimate + 2}
    result = study_of([[1], [2], [3]], "times", [0, 1, 3], F=record)
    row = result.curve_summary().loc[("F", 1)]
    assert row[["mise", "band_coverage", "failed"]].tolist() == pytest.approx([(0 + 0.5 + 4) / 2, 1 / 3, 1])
    assert result.summary()["coverage"].tolist() == pytest.approx([2 / 3, 2 / 3, 1])
    assert study_of([[1], [2], [3]], "positions", [0, 1, 2], F=record).curve_summary()["mise"].isna().all()


@pytest.mark.parametrize(
    "measure",
    [
        _measures.mean,
        _measures.variance,
        _measures.sd,
        lambda x: _measures.quantile(x, 0.8),
        lambda x: _measures.ratio(x**2, (x + np.roll(x, 1, 1)) ** 2),
    ],
)
def test_monte_carlo_errors_are_the_spread_of_many_studies_of_a_skewed_estimator(measure):
    values, mcse = measure(np.random.default_rng(0).gamma(3, size=(1000, 2000)))
    assert np.sqrt(np.mean(mcse**2)) == pytest.approx(values.std(), rel=0.07)

"""Bordes, Dauxois and Joly: Tables 1 to 5 of the 2014 paper, and Table 1 of its 2010 preprint."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from crjax.core.sample import Sample
from crjax.estimators import additive, parametric
from crjax.simulate.designs.published import bordes_2010, bordes_2014
from crjax.simulate.measures import EstimatorResults, Measure, mean, ratio, sd, variance
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells, figures

# For each mechanism, n and estimator: the bias, variance, mean estimated variance and coverage, for β₁ and then for β₂.
_TABLES_1_TO_3 = """
mcar  100 WMC        0.021 0.699 0.701 94.5    0.057 1.051 1.037 94.7
mcar  100 T-optimal  0.014 0.638 0.638 94.6    0.032 0.951 0.908 94.4
mcar  100 DR         0.022 0.649 0.794 98.1    0.046 0.937 0.970 97.3
mcar  100 ML         0.058 0.465 0.627 99.3    0.033 0.726 0.825 96.4
mcar  400 WMC        0.000 0.161 0.162 94.8    0.016 0.231 0.239 95.4
mcar  400 T-optimal -0.001 0.148 0.150 94.8    0.011 0.207 0.213 95.0
mcar  400 DR        -0.001 0.150 0.164 96.7    0.016 0.208 0.198 95.1
mcar  400 ML         0.009 0.135 0.136 94.9    0.024 0.179 0.182 95.0
mcar 1000 WMC        0.003 0.065 0.064 94.8   -0.004 0.094 0.094 95.0
mcar 1000 T-optimal  0.003 0.060 0.059 94.8   -0.004 0.085 0.084 94.8
mcar 1000 DR         0.003 0.060 0.062 95.6   -0.002 0.085 0.076 94.0
mcar 1000 ML         0.007 0.055 0.054 94.5    0.001 0.074 0.072 94.7
mar   100 WMC        0.541 0.814 0.799 93.4    0.805 1.246 1.197 91.6
mar   100 T-optimal -0.069 0.613 0.689 95.0   -0.133 0.929 0.950 93.8
mar   100 DR         0.017 0.748 0.878 98.0    0.059 1.049 1.054 97.3
mar   100 ML         0.054 0.481 0.707 99.5    0.028 0.757 0.917 97.0
mar   400 WMC        0.516 0.185 0.185 79.8    0.745 0.278 0.277 72.6
mar   400 T-optimal -0.051 0.140 0.162 96.0   -0.118 0.202 0.224 94.7
mar   400 DR         0.001 0.162 0.174 96.5    0.014 0.221 0.208 95.3
mar   400 ML         0.011 0.146 0.149 94.8    0.022 0.194 0.197 95.0
mar  1000 WMC        0.512 0.074 0.073 53.7    0.721 0.112 0.109 41.4
mar  1000 T-optimal -0.045 0.056 0.064 95.7   -0.121 0.083 0.089 93.2
mar  1000 DR         0.002 0.064 0.066 95.6   -0.001 0.089 0.079 94.1
mar  1000 ML         0.060 0.059 0.059 94.8    0.020 0.079 0.078 94.7
"""
# In Tables 4 and 5: WMC, T-optimal and DR, each for cause 1 and then for cause 2.
_TABLE_4 = """
mcar  100  1.493 1.450  1.363 1.309  1.387 1.292
mcar  400  1.192 1.288  1.096 1.153  1.110 1.160
mcar 1000  1.181 1.270  1.090 1.149  1.090 1.149
mar   100  1.287 2.499  1.277 1.249  1.546 1.389
mar   400  3.088 4.283  0.976 1.110  1.109 1.137
mar  1000  5.370 7.958  0.927 1.230  1.022 1.121
"""
_TABLE_5 = """
mcar  100  11.69 15.89  11.31 15.19  10.85 14.59
mcar  400   3.05  4.02   2.94  3.84   2.87  3.67
mcar 1000   1.29  1.63   1.23  1.52   1.17  1.37
mar   100  16.22 23.56  12.29 15.90  13.28 16.43
mar   400   7.30 12.35   4.17  5.61   3.52  4.18
mar  1000   5.35  8.69   2.39  2.97   1.39  1.44
"""
# For each n, pairs of a mean and an SD: WMC's and T-optimal's for β₁, and then the same for β₂.
_PREPRINT = """
 100  2.116 1.583  2.117 1.438   3.024 1.923  3.004 1.610
 200  2.055 1.111  2.023 1.000   3.083 1.367  3.039 1.146
 400  2.021 0.768  2.001 0.687   3.043 0.919  3.011 0.784
1000  1.998 0.500  2.001 0.454   2.989 0.584  2.993 0.502
"""

_METHODS: dict[str, dict[str, Any]] = {
    "WMC": {"method": "wmc"},
    "T-optimal": {"method": "t_optimal", "guard": False},
    "DR": {"method": "dr"},
}
_SEMIPARAMETRIC = {name: partial(additive.fit, **options) for name, options in _METHODS.items()}
_ML = {"ML": partial(parametric.fit, family="linear", nonnegative=True)}
_SIZES = ("100", "400", "1000")
_STEPS = 500  # in the midpoint rule that integrates a curve's squared error


def _run(run: Runner, mechanism: str, n: str, estimators: Any, **options: Any) -> dict[str, EstimatorResults]:
    return run(f"{mechanism}, n={n}", bordes_2014(n=int(n), mechanism=mechanism), estimators, **options)


def _coefficients(mechanisms: tuple[str, ...], estimators: Any, run: Runner) -> Iterator[Cell]:
    """The cells of Tables 1 to 3."""
    printed = figures(_TABLES_1_TO_3, 3)
    for mechanism in mechanisms:
        for n in _SIZES:
            for name, result in _run(run, mechanism, n, estimators).items():
                measures = {"bias": mean(result.error), "var": variance(result.estimate), "est var": mean(result.se**2)}
                measures["cover %"] = mean(100 * result.covers(result.truth, 0.95))
                for cause in range(2):
                    row = (mechanism, int(n), name, f"beta{cause + 1}")
                    yield from cells(row, measures, (cause, 0), printed[mechanism, n, name][4 * cause :][:4])


def _by_cause(row: tuple[Any, ...], measures: dict[str, Measure], line: list[str]) -> Iterator[Cell]:
    """A row for each cause, from a printed line in which the two causes alternate."""
    for cause in range(2):
        yield from cells((*row, cause + 1), measures, (cause, 0), line[cause::2])


def _efficiency(run: Runner) -> Iterator[Cell]:
    """The cells of Table 4."""
    for (mechanism, n), line in figures(_TABLE_4, 2).items():
        results = _run(run, mechanism, n, _SEMIPARAMETRIC)
        # Maximum likelihood sees the same samples. It is a study of its own, to share the programs of Tables 1 to 3.
        reference = _run(run, mechanism, n, _ML)["ML"]
        measures = {name: ratio(result.error**2, reference.error**2) for name, result in results.items()}
        yield from _by_cause((mechanism, int(n)), measures, line)


def _integrated_error(options: dict[str, Any], sample: Sample) -> dict[str, Any]:
    """1000 times the integrated squared error of each cause's baseline cumulative hazard.

    The integral runs to the sample's own 95th percentile of time. The true baseline is t + t²/4.
    """
    end = sample.time[95 * len(sample.time) // 100 - 1]
    times = end * (np.arange(_STEPS) + 0.5) / _STEPS
    curves = additive.curves(sample, [0], times, kind="cumulative_hazard", monotone=False, **options)
    squares = jnp.square(curves.estimate - (times + times**2 / 4)[:, None])
    return {"coef": 1000 * end * squares.mean(axis=0)[:, None], "status": curves.status}


def _baselines(run: Runner) -> Iterator[Cell]:
    """The cells of Table 5."""
    estimators = {name: partial(_integrated_error, options) for name, options in _METHODS.items()}
    for (mechanism, n), line in figures(_TABLE_5, 2).items():
        measures = {name: mean(result.estimate) for name, result in _run(run, mechanism, n, estimators).items()}
        yield from _by_cause((mechanism, int(n)), measures, line)


def _preprint(run: Runner) -> Iterator[Cell]:
    """The cells of the preprint's Table 1."""
    estimators = {name: _SEMIPARAMETRIC[name] for name in ("WMC", "T-optimal")}
    for (n,), line in figures(_PREPRINT, 1).items():
        for position, (name, result) in enumerate(run(f"n={n}", bordes_2010(n=int(n)), estimators).items()):
            measures = {"mean": mean(result.estimate), "sd": sd(result.estimate)}
            for cause in range(2):
                printed = line[4 * cause + 2 * position :][:2]
                yield from cells((int(n), name, f"beta{cause + 1}"), measures, (cause, 0), printed)


_PAPER = "Bordes, Dauxois and Joly (2014)"
_ROWS = ("data", "n", "estimator", "term")
_GUARD = "T-optimal has its guard off, as in the paper."
_BOUNDS = "Maximum likelihood holds the parameters at or above 0."
_INTERCEPT = "Under MAR the logit's intercept is -0.2, not the printed -0.0855."

TABLE_1 = Table(
    f"{_PAPER}, Table 1: missing completely at random",
    10_000,
    _ROWS,
    partial(_coefficients, ("mcar",), _SEMIPARAMETRIC),
    _GUARD,
)
TABLE_2 = Table(
    f"{_PAPER}, Table 2: missing at random",
    10_000,
    _ROWS,
    partial(_coefficients, ("mar",), _SEMIPARAMETRIC),
    f"{_GUARD} {_INTERCEPT}",
)
TABLE_3 = Table(
    f"{_PAPER}, Table 3: maximum likelihood",
    10_000,
    _ROWS,
    partial(_coefficients, ("mcar", "mar"), _ML),
    f"{_BOUNDS} {_INTERCEPT}",
)
TABLE_4 = Table(
    f"{_PAPER}, Table 4: MSE over that of maximum likelihood",
    10_000,
    ("data", "n", "cause"),
    _efficiency,
    f"{_GUARD} {_BOUNDS} {_INTERCEPT}",
)
TABLE_5 = Table(
    f"{_PAPER}, Table 5: 1000 x MISE of the baseline cumulative hazards",
    1000,
    ("data", "n", "cause"),
    _baselines,
    f"Curves are raw, not made monotone. {_GUARD} {_INTERCEPT}",
)
PREPRINT_TABLE_1 = Table("Bordes, Dauxois and Joly (2010), Table 1", 1000, _ROWS[1:], _preprint, _GUARD)

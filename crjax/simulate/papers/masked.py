"""Tables 1 and 2 of the paper that proposes Models 1 and 2 for masked causes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from crjax.core.attribution.masking import Masking
from crjax.core.sample import Sample
from crjax.core.status import first_failure
from crjax.estimators import cox_shared_baseline, cox_shared_effect
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.published import masked_model_1, masked_model_2
from crjax.simulate.measures import mean, sd
from crjax.simulate.papers.reproduction import Cell, Runner, Table, cells, figures

# For each n, probability of masking α, and true or estimated P(set | cause): the means of β and of the three baselines,
# and then their SDs.
_TABLE_1 = """
 50 0.1 true       .012 .035 .069 .192   .054 .077 .145 .200
 50 0.1 estimated  .007 .075 .156 .229   .055 .089 .172 .244
 50 0.3 true       .012 .069 .148 .247   .054 .083 .140 .188
 50 0.3 estimated  .010 .090 .194 .298   .055 .082 .156 .204
 50 0.5 true       .014 .094 .188 .283   .055 .087 .138 .167
 50 0.5 estimated  .007 .113 .233 .363   .052 .084 .139 .187
100 0.1 true       .011 .073 .147 .299   .038 .081 .156 .175
100 0.1 estimated  .011 .081 .170 .257   .034 .077 .145 .206
100 0.3 true       .012 .106 .214 .338   .036 .061 .100 .139
100 0.3 estimated  .010 .125 .258 .385   .037 .061 .100 .130
100 0.5 true       .009 .117 .240 .363   .036 .062 .093 .118
100 0.5 estimated  .011 .133 .268 .402   .036 .056 .086 .117
200 0.1 true       .009 .116 .229 .384   .025 .064 .117 .120
200 0.1 estimated  .010 .111 .229 .355   .024 .062 .110 .150
200 0.3 true       .011 .128 .260 .393   .025 .042 .070 .087
200 0.3 estimated  .011 .137 .276 .416   .026 .040 .063 .085
200 0.5 true       .008 .131 .269 .403   .026 .044 .067 .088
200 0.5 estimated  .009 .140 .279 .422   .025 .039 .062 .079
500 0.1 true       .010 .140 .278 .427   .016 .029 .047 .058
500 0.1 estimated  .009 .139 .283 .427   .016 .027 .049 .058
500 0.3 true       .010 .139 .280 .419   .016 .026 .041 .054
500 0.3 estimated  .010 .143 .286 .428   .015 .026 .036 .048
500 0.5 true       .010 .139 .279 .424   .016 .029 .043 .056
500 0.5 estimated  .010 .141 .285 .429   .015 .026 .039 .050
"""
# For the same scenarios: the means of γ₂, γ₃, the three β and the baseline, and then their SDs.
_TABLE_2 = """
 50 0.1 true        .823 1.244  .010 .020 .028 .168   1.239 1.214 .186 .103 .075 .075
 50 0.1 estimated   .749 1.201  .004 .023 .028 .166   1.116 1.053 .173 .106 .079 .137
 50 0.3 true        .894 1.305 -.022 .015 .031 .166   1.475 1.394 .863 .112 .084 .161
 50 0.3 estimated   .875 1.312  .012 .024 .032 .184   5.266 5.239 .648 .114 .080 .185
 50 0.5 true       1.167 1.615  .003 .021 .030 .215   6.383 6.361 .786 .131 .092 .356
 50 0.5 estimated   .775 1.241 -.030 .028 .029 .228   2.029 1.961 .714 .119 .089 .478
100 0.1 true        .714 1.149  .009 .023 .031 .146    .679  .642 .096 .067 .051 .035
100 0.1 estimated   .685 1.087  .004 .020 .031 .153    .653  .634 .102 .065 .052 .084
100 0.3 true        .729 1.176  .002 .023 .030 .152    .827  .784 .127 .070 .055 .044
100 0.3 estimated   .740 1.118  .010 .016 .031 .152    .734  .693 .115 .070 .055 .089
100 0.5 true        .729 1.160  .007 .020 .030 .159    .939  .862 .135 .075 .059 .107
100 0.5 estimated   .712 1.128  .011 .022 .031 .157    .876  .814 .133 .082 .059 .096
200 0.1 true        .711 1.124  .009 .022 .031 .140    .473  .437 .070 .044 .034 .027
200 0.1 estimated   .686 1.097  .008 .022 .031 .143    .444  .417 .066 .044 .036 .052
200 0.3 true        .712 1.133  .012 .023 .031 .140    .535  .485 .073 .049 .038 .057
200 0.3 estimated   .727 1.096  .013 .019 .033 .141    .472  .452 .074 .048 .039 .054
200 0.5 true        .756 1.183  .015 .020 .029 .141    .645  .604 .090 .054 .042 .069
200 0.5 estimated   .689 1.104  .013 .024 .031 .145    .572  .520 .085 .054 .042 .063
500 0.1 true        .693 1.106  .008 .020 .029 .139    .285  .275 .043 .028 .022 .023
500 0.1 estimated   .686 1.087  .008 .020 .031 .139    .279  .259 .039 .028 .023 .031
500 0.3 true        .685 1.092  .010 .021 .031 .140    .336  .307 .047 .032 .023 .037
500 0.3 estimated   .680 1.085  .010 .021 .029 .141    .301  .281 .046 .030 .023 .034
500 0.5 true        .666 1.060  .008 .021 .031 .144    .331  .314 .052 .032 .024 .038
500 0.5 estimated   .681 1.083  .011 .021 .029 .141    .330  .309 .051 .031 .024 .037
"""

_SETS = ((1, 2), (1, 3), (2, 3), (1, 2, 3))
_RAW: dict[str, Any] = {"kind": "cumulative_hazard", "monotone": False}


def _true_masking(alpha: float) -> Masking:
    """The design's own P(set | cause)."""
    # The probability is read from an array, so that every α shares one compiled program.
    (chance,) = jnp.asarray(np.array([alpha / 3]))
    return Masking.known({members: dict.fromkeys(members, chance) for members in _SETS})


def _diagnostic_masking(design: Design) -> Masking:
    """The design's own P(cause | set). Masking is symmetric, so it follows the causes' shares, averaged over z."""
    shares = np.mean([rates / rates.sum() for rates in (_rates(design, z) for z in np.arange(0.5, 10))], axis=0)
    within = {members: shares / shares[np.array(members) - 1].sum() for members in _SETS}
    return Masking.diagnostic({members: {cause: q[cause - 1] for cause in members} for members, q in within.items()})


def _rates(design: Design, z: float) -> np.ndarray:
    """The causes' constant hazards at z, which are their cumulative hazards at time 1."""
    return design.curves([z], [1], kind="cumulative_hazard")[0]


def _model_1(masking: Masking, time: float, sample: Sample) -> dict[str, Any]:
    """The estimates of β, and of the three cumulative baselines at `time`."""
    fit = cox_shared_effect.fit(sample, method="gls", masking=masking)
    baseline = cox_shared_effect.curves(sample, [0], [time], method="gls", masking=masking, **_RAW)
    return {"coef": jnp.append(fit.coef, baseline.estimate), "status": first_failure(fit.status, baseline.status)}


def _model_2(masking: Masking, time: float, sample: Sample) -> dict[str, Any]:
    """The estimates of γ₂, γ₃ and the three β, and of the cumulative baseline at `time`."""
    fit = cox_shared_baseline.fit(sample, masking=masking)
    baseline = cox_shared_baseline.curves(sample, [0], [time], masking=masking, **_RAW)
    return {"coef": jnp.concatenate([fit.ancillary, fit.coef[:, 0], baseline.estimate[0, :1]]), "status": fit.status}


def _table(
    make_design: Callable[..., Design], estimate: Callable[..., Any], terms: list[str], text: str, run: Runner
) -> Iterator[Cell]:
    """The cells of Table 1 or 2, whose printed figures are `text`."""
    printed = figures(text, 3)
    time = -np.log(0.4) / _rates(make_design(), 5).sum()  # the 60th percentile of the lifetime at z = 5
    diagnostic = _diagnostic_masking(make_design())
    for n, alpha in dict.fromkeys(key[:2] for key in printed):
        estimators: dict[str, Any] = {
            "true": lambda sample, alpha=float(alpha): estimate(_true_masking(alpha), time, sample),
            "estimated": partial(estimate, diagnostic, time),
        }
        no_truth = dict.fromkeys(estimators, np.full(len(terms), np.nan))
        results = run(f"n={n}, alpha={alpha}", make_design(n=int(n), alpha=float(alpha)), estimators, truth=no_truth)
        measures = {
            f"{name} ({masking} P)": measure(results[masking].estimate)
            for masking in results
            for name, measure in (("mean", mean), ("sd", sd))
        }
        for column, term in enumerate(terms):
            line = [figure for masking in results for figure in printed[n, alpha, masking][column :: len(terms)]]
            yield from cells((int(n), float(alpha), term), measures, (0, column), line)


_PAPER = "Masked causes"
_ROWS = ("n", "alpha", "term")
_NOTE = (
    "Baselines are cumulative, at the 60th percentile of the lifetime at z = 5. P is estimated from the design's true "
    "P(cause | set), since the paper does not print the one it used."
)
TABLE_1 = Table(
    f"{_PAPER}, Table 1: Model 1",
    1000,
    _ROWS,
    partial(_table, masked_model_1, _model_1, ["beta", "baseline1", "baseline2", "baseline3"], _TABLE_1),
    f"The method is gls, the paper's own. The truth is 0.01, 0.145, 0.291 and 0.436. {_NOTE}",
)
TABLE_2 = Table(
    f"{_PAPER}, Table 2: Model 2",
    1000,
    _ROWS,
    partial(_table, masked_model_2, _model_2, ["gamma2", "gamma3", "beta1", "beta2", "beta3", "baseline"], _TABLE_2),
    f"The truth is 0.693, 1.099, 0.01, 0.02, 0.03 and 0.136. {_NOTE}",
)

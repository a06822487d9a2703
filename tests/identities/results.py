"""Every public result of a `Fit`, asked of any form of a table and read back into the original's terms.

Each gives a dict of numbers by their labels, or several.
"""

import re
import warnings
from html import unescape
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import crjax
from tests.identities.rewritings import CASES

TIMES = np.array([0.02, 0.3, 0.8])
_LIMITS = ["estimate", "se", "lower", "upper"]


def _model(written):
    return CASES[written.case][0]


def _who(written, arm=1):
    return arm if _model(written) is crjax.nonparametric else {"x": 0.3 + written.shift, "arm": arm, "site": 1}


def _numbers(written, frame, keys, columns, scale=1):
    """By their labels, with the causes' original names. Terms in brackets depend on origins, and are left out."""
    frame = frame.reset_index()
    if "term" in frame:
        frame = frame[~frame["term"].str.startswith("(") | (frame["term"] == "(all)")]
    if "time" in frame:
        frame["time"] = (frame["time"] / written.unit).round(9)
    original = dict(zip(written.names, "123", strict=True))
    labels = frame[keys].assign(**{"cause": frame["cause"].replace(original)} if "cause" in keys else {})
    values = frame[columns].to_numpy(float) * scale
    return {
        (*label, column): value
        for label, line in zip(labels.itertuples(index=False), values, strict=True)
        for column, value in zip(columns, line, strict=True)
    }


def _per_time(written):
    """What undoes the effect of the unit on a coefficient."""
    return written.unit if _model(written) is crjax.additive else 1


def _curves(written, frame, scale=1, columns=_LIMITS):
    return _numbers(written, frame.assign(row=frame["row"].factorize()[0]), ["row", "cause", "time"], columns, scale)


def _by_subject(written, frame, scale=1):
    """Summed over a subject's rows, and averaged over its copies."""
    table = written.table.loc[frame.index]
    frame = frame.groupby([table.source, table.id]).sum().groupby("source").mean()
    frame = frame.rename_axis(columns=["cause", "term"][: frame.columns.nlevels])
    long = frame.melt(ignore_index=False).reset_index()
    if written.options.get("method") == "cc":
        long = long[~long.source.isin(written.table.source[written.table.c.str.len() > 1])]
    return _numbers(written, long, ["source", *frame.columns.names], ["value"], scale)


def _intervals(text):
    """Each "estimate (lower to upper)" as it is printed, in any order."""
    found = sorted(re.findall(r"(\S+) \((\S+) to (\S+)\)", re.sub("<[^>]*>", " ", unescape(text))))
    assert found
    return {(place, part): text for place, line in enumerate(found) for part, text in enumerate(line)}


def summary(written):
    frame = written.fit.summary()
    yield _numbers(written, frame, ["cause", "term"], _LIMITS, _per_time(written))
    yield _numbers(written, frame, ["cause", "term"], ["p"])


def covariance(written):
    matrix = written.fit.covariance
    for term in ("x", "arm") if len(matrix) else ():
        column = matrix.xs(term, axis=1, level="term").sum(axis=1).rename("value")
        yield _numbers(written, column, ["cause", "term"], ["value"], _per_time(written) ** 2)


def influence(written):
    if written.fit.influence.size:
        yield _by_subject(written, written.fit.influence, _per_time(written))


def effect(written):
    frame = written.fit.effect("x", np.array([0.1, 0.9]) + written.shift)
    frame["value"] = (frame["value"] - written.shift).round(9)
    yield _numbers(written, frame, ["cause", "value"], _LIMITS, _per_time(written))


def at_risk(written):
    yield _numbers(
        written, written.fit.at_risk(TIMES * written.unit), ["row", "cause", "time"], ["at_risk", "failures"]
    )


def diagnostics(written):
    found = written.fit.diagnostics
    yield {name: found.get(name) for name in ("variance", "curve_variance", "df", "clusters", "censored")}
    yield {"largest_weight": found.get("largest_weight", 1)}
    dropped = (found["unknown"] + found["masked"]) * (found["method"] == "cc")  # which it reports too
    yield {name: found[name] - dropped for name in ("subjects", "failures")}
    yield {original: found["known"][name] for original, name in zip("123", written.names, strict=True)}


def incidence(written):
    yield _curves(written, written.fit.predict("incidence", _who(written), TIMES * written.unit))


def predict(written):
    fit, times, who = written.fit, TIMES * written.unit, _who(written)
    yield _curves(written, fit.predict("incidence", intervals=False), columns=["estimate"])
    yield _curves(written, fit.predict("time_lost", who, times), 1 / written.unit)
    # A band's draws follow the rows, so only its range is the same.
    banded = fit.predict("incidence", who, np.linspace(0, 2, 41) * written.unit, band=True)
    yield _curves(written, banded.assign(inside=banded.band_lower.notna()), columns=["inside"])
    if _model(written) is not crjax.fine_gray:
        yield _curves(written, fit.predict("hazard", who, times), written.unit)
        yield _curves(written, fit.predict("survival", who, times[1:], given=0.2 * written.unit))
    if _model(written) is not crjax.nonparametric:
        unknown = written.table.id[written.table.c.str.len() > 1]
        over = crjax.Marginal({"arm": 1}, over=written.table[~written.table.id.isin(unknown)].dropna(subset="x"))
        yield _curves(written, fit.predict("incidence", over, times, intervals=False), columns=["estimate"])


def contrast(written):
    pair = [_who(written, arm) for arm in (1, 0)]
    yield _curves(written, written.fit.contrast("incidence", *pair, TIMES * written.unit, scale="ratio"))
    if _model(written) in (crjax.cox, crjax.fine_gray, crjax.additive):
        pair = [crjax.Marginal({"arm": arm}) for arm in (1, 0)]
    yield _curves(written, written.fit.contrast("incidence", *pair, TIMES * written.unit))


def combine(written):
    both, times = {"either": list(written.names[:2])}, TIMES * written.unit
    yield _curves(written, written.fit.predict("incidence", _who(written), times, combine=both))


def without(written):
    frame = written.fit.predict("incidence", _who(written), TIMES * written.unit, without=written.names[1])
    yield _curves(written, frame)


def forecast(written):
    """Among the younger of those who still run, as only a parametric fit can see past the oldest."""
    last = written.table.sort_values("t").groupby("id").tail(1)
    running = last[(last.c == "0") & (last.t < 1.21 * written.unit)].dropna(subset=["x", "arm"])
    frame = written.fit.forecast(TIMES[1:] * written.unit, running, given="t").rename(columns={"ahead": "time"})
    yield _numbers(written, frame, ["cause", "time"], [*_LIMITS, "count_lower", "count_upper"])


def score(written):
    frame = written.fit.score(TIMES[1:2] * written.unit, groups=3).fillna({"group": 0})
    yield _numbers(written, frame, ["cause", "time", "group", "measure"], _LIMITS)


def derive(written):
    first, last = (list(written.fit.diagnostics["known"]).index(name) for name in written.names[::2])

    def function(results):
        one, other = (results.predict("incidence", _who(written, arm), TIMES[1:] * written.unit)[0] for arm in (1, 0))
        effect = 0 if written.fit.summary().empty else results.coef(written.names[0], "x") * _per_time(written)
        return one[:, first] / one.sum(axis=1) - other[:, last] + effect

    with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
        found = written.fit.derive(function, null=0)
    yield found.stack().to_dict()


def quantile(written):
    frame = written.fit.quantile("incidence", [0.1], _who(written))
    yield _numbers(written, frame, ["cause", "probability"], _LIMITS, 1 / written.unit)


def lives(written):
    frame = written.fit.lives(_who(written))
    scale = np.where(frame["quantity"] == "shape", 1, 1 / written.unit)[:, None]
    yield _numbers(written, frame, ["cause", "quantity"], _LIMITS, scale)


def wald_tests(written):
    yield dict(written.fit.test(["x", "arm"]))
    if _model(written) is not crjax.cox_shared_effect:
        yield dict(written.fit.test("x", equal=True))


def likelihood(written):
    fit = written.fit
    yield dict(fit.test("arm", kind="likelihood_ratio"))
    yield _numbers(written, fit.summary(limits="profile"), ["cause", "term"], _LIMITS)
    if _model(written) is crjax.parametric:
        frame = fit.quantile("net_survival", [0.9], _who(written), limits="profile")
        yield _numbers(written, frame, ["cause", "probability"], _LIMITS, 1 / written.unit)


def group_tests(written):
    options = {"by": "arm", "stratified": "strata" in CASES[written.case][2]}
    for test in ("time_lost", "gray", "log_rank"):
        yield _numbers(written, written.fit.test_groups(test=test, **options), ["cause"], ["statistic", "df", "p"])


def trend_tests(written):
    yield _numbers(written, written.fit.test_time_trend(), ["cause", "term"], ["statistic", "df", "p"])


def residuals(written):
    yield _by_subject(written, written.fit.residuals("martingale"))
    if _model(written) is not crjax.fine_gray:
        yield _by_subject(written, written.fit.residuals("cox_snell"))
    if _model(written) in (crjax.cox, crjax.additive, crjax.fine_gray, crjax.cox_shared_effect):
        yield _by_subject(written, written.fit.residuals("schoenfeld"))


def cause_probabilities(written):
    """For imputing, a row with a count is written out, and then has a line for each of its copies."""
    yield _by_subject(written, written.fit.cause_probabilities().groupby(level=0).mean())


def working_models(written):
    """The cause model's reference follows the names, so its contrast of the first and last cause is compared."""
    frame = written.fit.working_models().reset_index()
    first, _, last = sorted(written.names)
    frame = frame[frame.outcome.isin(["cause known", "verified", f"{last} vs {first}"])]
    frame = frame.assign(estimate=frame.estimate.abs())[~frame.term.str.startswith("(")]
    yield _numbers(
        written, frame, ["model", "term"], _LIMITS[:2], np.where(frame.term == "t", written.unit, 1)[:, None]
    )


def working_model_tests(written):
    """Their p-values come from draws that follow the rows."""
    yield _numbers(written, written.fit.test_working_models(), ["model", "along"], ["statistic"])


def sensitivity(written):
    curve = {"kind": "incidence", "newdata": _who(written), "times": TIMES * written.unit}
    yield _curves(written, written.fit.sensitivity(written.names[0], [1.5], **curve))


def table(written):
    yield _intervals(str(written.fit.table("incidence", newdata=_who(written), times=TIMES * written.unit)))
    if _model(written) not in (crjax.nonparametric, crjax.kernel, crjax.additive):  # the last's follow the unit
        yield _intervals(str(written.fit.table("effects")))


def plot(written):
    options = {"newdata": _who(written), "causes": written.names[0], "intervals": False, "at_risk": False}
    (line,) = written.fit.plot("incidence", ax=Figure().subplots(), **options).lines
    x, y = line.get_data()
    yield {"end": x[-1] / written.unit, "last": y[-1], "start": x[0] / written.unit}


def report(written):
    with TemporaryDirectory() as folder:
        written.fit.report(f"{folder}/report.html", times=TIMES * written.unit, checks=False)
        yield _intervals(Path(folder, "report.html").read_text("utf-8"))


RESULTS = {
    "summary": summary,
    "covariance": covariance,
    "influence": influence,
    "effect": effect,
    "at_risk": at_risk,
    "diagnostics": diagnostics,
    "incidence": incidence,
    "predict": predict,
    "contrast": contrast,
    "combine": combine,
    "without": without,
    "forecast": forecast,
    "score": score,
    "derive": derive,
    "quantile": quantile,
    "lives": lives,
    "test": wald_tests,
    "likelihood": likelihood,
    "test_groups": group_tests,
    "test_time_trend": trend_tests,
    "residuals": residuals,
    "cause_probabilities": cause_probabilities,
    "working_models": working_models,
    "test_working_models": working_model_tests,
    "sensitivity": sensitivity,
    "table": table,
    "plot": plot,
    "report": report,
}

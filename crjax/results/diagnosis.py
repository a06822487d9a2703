"""Turning a fit's status and diagnostics into exceptions, warnings and counts, in the user's own labels."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from crjax.core.attribution.working_designs import MOST_STRATA_TERMS
from crjax.core.errors import DataError, FitError
from crjax.core.estimates import Estimate
from crjax.core.floors import TOO_FEW_FOR_WALD
from crjax.core.small_samples import FEW_AT_RISK, corrects_few_at_risk, known_failures, matched_set_size
from crjax.core.status import Status
from crjax.estimators.kinds import ALL_CAUSES
from crjax.estimators.parametric.cautions import at_the_edge, without_maximum
from crjax.results import follow_up, masked_sets, working_models, wrong_labels
from crjax.results.analysis import Analysis
from crjax.results.wald import chi_square_p, critical_value
from crjax.tables.cross_fitting import learners_of
from crjax.tables.learners import learner_name

# A fit warns if any of these figures is below its threshold.
_SMALL_PROBABILITY = 0.05  # the smallest fitted probability that a failure's cause is known
_CONSTANCY_LEVEL = 0.01  # the p-value of the test that masking is constant
_FEW_CLUSTERS = 10  # the number of clusters


def _quoted(labels: Any, mask: Any) -> str:
    """The labels that `mask` chooses, quoted and joined with commas."""
    return ", ".join(repr(label) for label, chosen in zip(labels, mask, strict=True) if chosen)


def raise_for_status(analysis: Analysis, estimate: Estimate) -> None:
    """Raise unless the fit has results to give."""
    status = Status(int(estimate.status))
    data = analysis.data
    diagnostics = estimate.diagnostics
    if status in (Status.OK, Status.INFINITE_COEFFICIENT):
        return
    where = ""
    rows: Any = np.ones(len(data.time), bool)
    if "group_status" in diagnostics:
        group = int(np.argmax(diagnostics["group_status"] != Status.OK))
        diagnostics = {name: values[group] for name, values in diagnostics.items()}
        where = f"In the group {data.group_labels[group]!r}: "
        rows = data.groups == group
    sizes = data.set_sizes
    column = f"column {data.outcome.cause!r}"

    if status == Status.MASKED_SETS and analysis.method == "dr":
        raise DataError(
            f"method='dr' needs sets that are nested or disjoint, but in {column} the set {masked_sets.overlap(data)}. "
            "Use method='impute' or 'masked', which take any sets."
        )
    if status == Status.UNRESOLVED_SET and data.is_verified:
        raise DataError(
            f"{where}Column {data.outcome.verified!r} verifies no failure that is reported as "
            f"{masked_sets.describe_set(data, diagnostics['unresolved_set'], rows)}, so nothing says what caused "
            "those. Verify some of them, or merge that label with another."
        )
    if status == Status.UNRESOLVED_SET:
        detail = f"Column {data.outcome.resolved!r} has no cause for the set "
        detail += masked_sets.describe_set(data, diagnostics["unresolved_set"], rows)
    elif status == Status.MASKED_SETS:
        detail = f"method={analysis.method!r} cannot use the sets in {column}, at "
        detail += data.describe_rows(rows & (sizes > 1) & (sizes < len(data.causes)))
    elif status == Status.NO_KNOWN_CAUSE:
        detail = f"No cause is known in {column}, at {data.describe_rows(rows & (sizes > 0))}"
    elif status == Status.FAILURE_AT_ZERO:
        detail = f"Column {data.outcome.time!r} has a failure at time 0, at "
        detail += data.describe_rows((sizes > 0) & (data.time == 0))
    elif status == Status.SINGULAR and np.any(diagnostics.get("aliased")):
        detail = f"The effect of {_quoted(data.terms, diagnostics['aliased'])} is not identified"
    elif status == Status.IMPOSSIBLE_SET:
        reported = rows & (data.candidates == diagnostics["impossible_set"]).all(axis=1)
        detail = f"The set {{{_quoted(data.causes, diagnostics['impossible_set'])}}} is in {column}, at "
        detail += data.describe_rows(reported)
    elif status == Status.INDISTINGUISHABLE_CAUSES:
        confused = diagnostics["indistinguishable"]
        sets = np.unique(data.candidates[rows & (data.candidates & confused).any(axis=1)], axis=0)
        detail = f"The causes {_quoted(data.causes, confused)} are reported as "
        detail += ", ".join(f"{{{_quoted(data.causes, members)}}}" for members in sets[:10]) or "no set at all"
    elif status == Status.NOT_CONVERGED and diagnostics.get("one_inspection"):
        raise DataError(
            f"Every unit was seen once, at the same {data.outcome.time!r}, which says nothing of how hazards change "
            "with time. If you can assume that they do not, use family='exponential'; its results at other times rest "
            "on that alone."
        )
    elif status == Status.NOT_CONVERGED and diagnostics.get("negative_shares"):
        raise FitError(
            "Some failures have negative shares of a cause, and the likelihood of those shares has no maximum. "
            f"Put log({data.outcome.time}) in cause_model, or use method='ipw' or 'impute'."
        )
    elif status == Status.NOT_CONVERGED and (unbounded := without_maximum(data.causes, diagnostics)):
        raise FitError(
            f"The likelihood seems to have no maximum for the cause {', '.join(map(repr, unbounded))}. Merge it with "
            "another, use fewer terms, or give it the family 'exponential' if a constant hazard suits it."
        )
    elif status == Status.CAUSE_ONLY_IN_SETS:
        raise FitError(
            f"{where}The share of {_quoted(data.causes, diagnostics['only_in_sets'])} is 0. {status.message}"
        )
    else:
        raise FitError(where + status.message)
    raise DataError(f"{where}{detail}. {status.message}")


def summarise(analysis: Analysis, estimate: Estimate) -> dict[str, Any]:
    """Counts, weights and convergence, as plain Python values. Rows are counted with their frequency counts."""
    data = analysis.data
    diagnostics = estimate.diagnostics
    counts = data.unweighted_counts
    sizes = data.set_sizes
    m = len(data.causes)
    last = data._ends_follow_up
    by_size = np.bincount(sizes, counts, minlength=m + 2)
    summary = {
        "model": analysis.kind.name,
        "method": analysis.own_method_description[0] if analysis.own_method_description else analysis.method,
        "variance": analysis.variance.kind,
        "curve_variance": analysis.variance.of_curves,
        "rows": len(data.time),
        "dropped": data.n_dropped,
        "dropped_by_column": dict(data.dropped),
        "censored": int(counts @ (last & (sizes == 0))),
        "failures": int(by_size[1:].sum()),
        "known": dict(zip(data.causes, map(int, np.where(sizes == 1, counts, 0) @ data.candidates), strict=True)),
        "masked": int(by_size[2:m].sum()),
        "unknown": int(by_size[m]) if m > 1 else 0,
        "converged": bool(estimate.ok),
    }
    if data.subject is not None:
        summary["subjects"] = int(counts @ last)
    for name, codes in (("clusters", data.cluster), ("strata", data.strata)):
        if codes is not None:
            summary[name] = int(np.count_nonzero(np.bincount(codes)))
    if analysis.variance.adaptive and analysis.variance.refits:
        summary["variance_reason"] = "few known failures"
    if analysis.variance.df is not None:
        summary |= {"variance_reason": "few clusters", "df": analysis.variance.df}
    if corrects_few_at_risk(analysis.solved.model, analysis.variance):
        summary["few_at_risk"] = FEW_AT_RISK
    if analysis.variance.by_strata:
        summary["strata_as_clusters"] = True
    if np.any(diagnostics.get("floored")):
        labels = zip(analysis.kind.labels(data), diagnostics["floored"], strict=True)
        summary["floored"] = [label for label, raised in labels if raised and label[1] in data.terms]
    if data.absorbed:
        summary["absorbed"] = list(data.absorbed)
    if analysis.method in ("ipw", "dr"):
        summary["smallest_probability"] = float(np.min(diagnostics.get("smallest_probability", 1)))
        summary["largest_weight"] = float(np.max(diagnostics.get("largest_weight", 1)))
    if data.resolved is not None:
        summary["verified" if data.is_verified else "resolved"] = masked_sets.resolved_by_set(data)
    if data.misclassification is not None:
        summary["misclassification"] = wrong_labels.summarise(data.misclassification)
    if data.learned is not None:
        summary["learners"] = {name: learner_name(learner) for name, learner in learners_of(data).items()}
    if terms := working_models.terms_of_each(analysis):
        summary["working_models"] = {name: " + ".join(names) or "1" for name, names in terms.items()}
    if analysis.method in ("dr", "impute"):
        summary["separated"] = bool(np.any(diagnostics.get("separated", False)))
    if "combined" in diagnostics:
        summary["combined"] = bool(np.all(diagnostics["combined"]))
    if np.sum(diagnostics.get("constancy_df", 0)) > 0:
        summary["constancy_p"] = chi_square_p(
            float(diagnostics["constancy_statistic"].sum()), int(diagnostics["constancy_df"].sum())
        )
    for name in ("steps", "refitted", "failed_resamples", "used_lbfgs", "log_likelihood", "aic"):
        if name in diagnostics:
            summary[name] = diagnostics[name].item()
    if "aic" not in diagnostics and not np.isfinite(diagnostics.get("log_likelihood", 0)):
        del summary["log_likelihood"]  # it is not a true one
    if "parameters" in diagnostics:
        summary["parameters"] = diagnostics["parameters"]
    if "bandwidth" in diagnostics:
        summary["bandwidth"] = dict(zip(data.terms, diagnostics["bandwidth"].tolist(), strict=True))
    return summary


def about_shares(analysis: Analysis, estimate: Estimate, summary: dict[str, Any]) -> Iterator[str]:
    """What the analyst should know about how failures were shared among causes."""
    yield from wrong_labels.cautions(analysis.data, estimate.diagnostics, summary)
    if summary.get("separated"):
        yield (
            "The model for the cause is separated, as happens with a rare cause or category, so it was fitted with a "
            "small penalty. The results are usable. Merging rare categories in cause_model avoids it; keep any term "
            "that predicts which causes are missing."
        )
    if "strata_left_out" in estimate.diagnostics:
        yield (
            f"With {summary['strata']:,} strata, over {MOST_STRATA_TERMS}, the default working models leave the strata "
            "out. If missing causes depend on what the strata stand for, name that in missing_model and cause_model."
        )
    if summary.get("smallest_probability", 1) < _SMALL_PROBABILITY:
        yield (
            f"Some failures had little chance of a {analysis.data.word_for_known} cause: the smallest probability is "
            f"{summary['smallest_probability']:.2g}, and the largest weight {summary['largest_weight']:.3g}. "
            "Nothing was trimmed, so results may rest on a few rows, or on extrapolation. Compare with a "
            f"{_steadier(analysis, summary)}."
        )
    if not summary.get("combined", True) and summary["unknown"]:
        yield (
            f"t_optimal gives the wmc estimate here: a cause, or the unknown ones, has only "
            f"{np.min(estimate.diagnostics['smallest_group']):.0f} failures, too few to estimate the optimal weights."
        )
    if summary.get("constancy_p", 1) < _CONSTANCY_LEVEL:
        yield (
            "The masking does not look constant: whether a cause is known depends on time, covariates or strata (p = "
            f"{summary['constancy_p']:.1g}), which can bias method={analysis.method!r}. Consider method='dr' or "
            "'impute', or cox_shared_baseline (Model 2), which need only MAR: see 'Choosing a model and a method' "
            "(docs/choosing.md). If masking depends on the true cause, this test can also reject just because the mix "
            "of causes varies."
        )


def _steadier(analysis: Analysis, summary: dict[str, Any]) -> str:
    """A kind of fit that would have less extreme weights, in words for a warning."""
    if "learners" in summary:
        return "smoother learner for missing_model"
    return "wider bandwidth" if "bandwidth" in summary and analysis.method == "ipw" else "fit by method='impute'"


def about_clusters(summary: dict[str, Any]) -> Iterator[str]:
    """A warning if the clusters are few."""
    if (clusters := summary.get("clusters", _FEW_CLUSTERS)) < _FEW_CLUSTERS and "df" not in summary:
        yield f"With only {clusters} clusters, robust standard errors are too small and intervals too narrow."
    elif clusters < _FEW_CLUSTERS:
        yield (
            f"With only {clusters} clusters, even the jackknife's intervals are rough, above all if the clusters "
            "differ."
        )


def cautions(analysis: Analysis, estimate: Estimate, summary: dict[str, Any]) -> Iterator[str]:
    """What the analyst should know before trusting the results."""
    data = analysis.data
    set_size = matched_set_size(analysis.solved.model, analysis.solved.sample)
    yield from about_shares(analysis, estimate, summary)
    known = dict(zip(data.causes, map(round, known_failures(analysis.solved.sample)), strict=False))
    never = [count == 0 for count in known.values()]
    if data.terms and any(never):
        yield f"No failure is known to be due to {_quoted(data.causes, never)}, so its results say little."
    if scarce := _too_few_failures(analysis, known):
        yield (
            f"There are fewer known failures than coefficients: {scarce}. No interval can be trusted for such a cause. "
            "Merge it with another. Fewer terms help too, but leave its effects unadjusted for the rest."
        )
    if rough := _rough_tests(analysis, estimate):
        yield (
            f"The p-value is small for {rough}, but rests on about {TOO_FEW_FOR_WALD:.0f} failures or fewer in a "
            "small category, where a 5% test can reject up to three times as often as it should. "
            "Treat it as a rough guide."
        )
    if negative := int(estimate.diagnostics.get("negative_hazards", 0)):
        yield (
            f"A fitted hazard is negative for {negative:,} of the rows, so the family does not suit them and their "
            "curves are not probabilities. Try a proportional family, such as 'weibull'."
        )
    yield from follow_up.cautions(analysis, matched=bool(set_size))
    yield from about_clusters(summary)
    if set_size and not analysis.variance.by_strata and analysis.variance.kind != "model":
        size = "large" if analysis.variance.kind == "jackknife" else "small"
        yield (
            f"The strata hold {set_size:.2g} subjects on average, so standard errors that take each subject as "
            f"independent are too {size}. Name the column of the strata in cluster= too."
        )
    if summary.get("failed_resamples"):
        yield f"{summary['failed_resamples']} of {analysis.variance.resamples} resamples failed, and were left out."
    yield from at_the_edge(analysis.kind.labels(data), data.causes, estimate.diagnostics)
    if estimate.status == Status.INFINITE_COEFFICIENT:
        yield from _unbounded(analysis.kind.labels(data), estimate, without_maximum(data.causes, estimate.diagnostics))


def _too_few_failures(analysis: Analysis, known: dict[str, int]) -> str:
    """In words, the causes that have some known failures but fewer than they have coefficients.

    Coefficients that all causes share are set against all the failures.
    """
    coefficients = Counter(cause for cause, _ in analysis.kind.labels(analysis.data))
    known = known | {ALL_CAUSES: int(analysis.data.unweighted_counts @ (analysis.data.set_sizes > 0))}
    scarce = (cause for cause, count in coefficients.items() if 0 < known[cause] < count)
    return "; ".join(f"{known[cause]} for the {coefficients[cause]} of {cause!r}" for cause in scarce)


def _rough_tests(analysis: Analysis, estimate: Estimate) -> str:
    """In words, the effects that are significant at 5% but rest on too few failures for the test to hold its level."""
    if "rough" not in estimate.diagnostics:
        return ""
    significant = np.abs(estimate.coef) > critical_value(0.95, analysis.variance.df) * estimate.se
    rough = significant & (estimate.se > 0) & estimate.diagnostics["rough"]
    return _listed(analysis.kind.labels(analysis.data)[: rough.size], rough.ravel())


def _listed(labels: list[tuple[str, str]], mask: Any) -> str:
    """In words, the (cause, term) labels that `mask` chooses."""
    chosen = (label for label, wanted in zip(labels, mask, strict=True) if wanted)
    return "; ".join(f"{term!r} for the cause {cause!r}" for cause, term in chosen)


def _unbounded(labels: list[tuple[str, str]], estimate: Estimate, explained: list[str]) -> Iterator[str]:
    """A warning of infinite or undefined coefficients, except for the causes that another warning has `explained`."""
    others = np.array([cause not in explained for cause, _ in labels])
    listed = partial(_listed, labels)
    infinite = others & (estimate.diagnostics["infinite"] != 0)
    undefined = others & estimate.diagnostics["undefined"] & ~infinite
    parts = [f"The coefficient runs to infinity: {listed(infinite)}."] if infinite.any() else []
    parts += [f"The coefficient cannot be estimated: {listed(undefined)}."] if undefined.any() else []
    remedy = "Merge rare causes or categories. Removing the term would leave the other effects unadjusted for it."
    if parts:
        yield f"{' '.join(parts)} The other results are kept. {remedy}"

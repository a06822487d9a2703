"""A fit as text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from crjax.core.estimates import Variance
from crjax.display.method_words import CENSORING, MASKINGS, METHODS, NESTED, SECOND_STAGE
from crjax.display.names import Names
from crjax.display.profiles import entry_notes
from crjax.results import working_models
from crjax.results.analysis import Analysis

WIDTH = 110
_VARIANCES = {"robust": "robust (sandwich)", "model": "model-based"}


def counts_sentence(diagnostics: dict[str, Any]) -> str:
    """How many rows were used, and what became of them."""
    failures = diagnostics["failures"]
    parts = [
        f"{diagnostics[name]:,} {name}" for name in ("rows", "subjects", "clusters", "strata") if name in diagnostics
    ]
    text = f"{', '.join(parts)}: {diagnostics['censored']:,} censored, {failures:,} failures"
    for name, words in (("unknown", "of unknown cause"), ("masked", "masked")):
        if diagnostics[name]:
            text += f", {diagnostics[name]:,} {words} ({diagnostics[name] / failures:.1%})"
    if diagnostics["dropped"]:
        text += f". {diagnostics['dropped']:,} more dropped for a blank value"
    return text + "."


def entry_sentences(analysis: Analysis, labels: Any = None) -> list[str]:
    """From when risks are counted, if that is not 0."""
    return [f"{note}." for note in entry_notes(analysis, Names(analysis.data, labels))]


def _about_method(analysis: Analysis) -> tuple[str, str]:
    """What the method is, and what it assumes."""
    if analysis.own:
        return "your own", analysis.own[1]
    title, assumes = METHODS[analysis.method]
    if analysis.data.resolved is not None:
        return f"{title}, with a second stage", SECOND_STAGE[analysis.method]
    if analysis.method == "dr" and np.isin(analysis.data.set_sizes, range(2, len(analysis.data.causes))).any():
        return f"{title}, for nested sets", NESTED
    return title, analysis.kind.methods.get(analysis.method, assumes)


def assumptions(analysis: Analysis, diagnostics: dict[str, Any]) -> list[str]:
    """What the results rest on."""
    about_method = _about_method(analysis)[1]
    about_causes = [about_method, MASKINGS[analysis.masking.kind] if analysis.masking else ""]
    complete = not diagnostics["unknown"] and not diagnostics["masked"] and not analysis.own
    if complete and not (analysis.masking and analysis.masking.entries):
        about_causes = ["Every cause is known, so this is the ordinary estimator."]
    ties = getattr(analysis.solved.model, "ties", None)
    about_model = f"{analysis.kind.assumes} Ties are {ties.capitalize()}'s." if ties else analysis.kind.assumes
    return [sentence for sentence in (*about_causes, about_model, CENSORING) if sentence]


def _errors(diagnostics: dict[str, Any], variance: Variance, *, widened: bool) -> str:
    errors = _VARIANCES.get(variance.kind, variance.kind)
    if variance.adaptive and diagnostics.get("refitted") == 0 and not widened:
        errors += " (which here is the sandwich, as no unit matters enough to be refitted)"
    if variance.kind == "model":
        errors += f" for coefficients, and {_VARIANCES.get(variance.of_curves, variance.of_curves)} for curves"
    if "strata_as_clusters" in diagnostics:
        errors += ", with each stratum as a cluster for the coefficients"
    if "df" in diagnostics:
        return errors + f", with t quantiles on {diagnostics['df']} degrees of freedom, as there are few clusters"
    if widened and variance.kind == "jackknife" and variance.adaptive:
        errors += ", widened where they are noisy"
    return errors + (", as a cause has few known failures" if "variance_reason" in diagnostics else "")


def method_lines(analysis: Analysis, diagnostics: dict[str, Any]) -> list[str]:
    """The method, and the figures that say how well it went."""
    errors = _errors(diagnostics, analysis.variance, widened=analysis.offers.closed_form)
    lines = [f"Method: {diagnostics['method']} ({_about_method(analysis)[0]}). Errors: {errors}."]
    if "few_at_risk" in diagnostics:
        lines.append(f"Curves' errors are corrected wherever fewer than {diagnostics['few_at_risk']} are at risk.")
    if "floored" in diagnostics:
        raised = ", ".join(Names(analysis.data).headings(term for _, term in diagnostics["floored"]))
        lines.append(f"Errors are raised to the model's own for effects that rest on few failures: {raised}.")
    if "absorbed" in diagnostics:
        baselines = "baseline hazards" if analysis.data.periods else "strata"
        lines.append(f"Left out, as the {baselines} absorb them: {', '.join(diagnostics['absorbed'])}.")
    if resolved := diagnostics.get("resolved"):
        each = (f"{count['resolved']:,} of {count['failures']:,} {name}" for name, count in resolved.items())
        lines.append(f"Resolved by the second stage: {'; '.join(each)}.")
    for name, terms in working_models.terms_of_each(analysis).items():
        formula = " + ".join(Names(analysis.data).headings(terms)) or "1"
        lines.append(f"{name}: {textwrap.shorten(formula, WIDTH - 16, placeholder=' ...')}")
    if diagnostics.get("largest_weight", 1) > 1:
        lines.append(
            f"Smallest probability of a known cause: {diagnostics['smallest_probability']:.3g}. "
            f"Largest weight: {diagnostics['largest_weight']:.3g}."
        )
    if "constancy_p" in diagnostics:
        lines.append(f"Test that the masking is constant: p = {diagnostics['constancy_p']:.2g}.")
    if "bandwidth" in diagnostics:
        widths = ", ".join(f"{term} {width:.4g}" for term, width in diagnostics["bandwidth"].items())
        lines.append(f"Bandwidths: {widths}.")
    if np.isfinite(diagnostics.get("aic", np.nan)):
        lines.append(f"Log-likelihood: {diagnostics['log_likelihood']:.2f}. AIC: {diagnostics['aic']:.2f}.")
    return lines


def method_sentence(analysis: Analysis, not_known: int) -> str:
    """What became of the failures whose cause is not known, to follow a count of the others."""
    if not not_known:
        return ""
    fate = "were left out" if analysis.method == "cc" else f"are allowed for ({_about_method(analysis)[0]})"
    return f"{not_known:,} more, of unknown or masked cause, {fate}."


def _bullets(title: str, sentences: list[str]) -> str:
    return "\n".join(
        [title, *(textwrap.fill(s, WIDTH, initial_indent="  - ", subsequent_indent="    ") for s in sentences)]
    )


def fit_text(analysis: Analysis, diagnostics: dict[str, Any], tables: Sequence[Any]) -> str:
    """The printed form of a fit, which its tables of results lead."""
    printed, title = [str(table) for table in tables], Names(analysis.data).model(analysis.kind).title
    counted = analysis.data.labels.to_string(index=False)
    blocks = [
        "\n".join([title, counts_sentence(diagnostics), *(textwrap.fill(x, WIDTH) for x in entry_sentences(analysis))]),
        *(table.removeprefix(f"{textwrap.fill(title, WIDTH)}\n") for table in printed),
        *[_bullets("Warnings:", diagnostics["warnings"])] * bool(diagnostics["warnings"]),
        f"How the labels in column {analysis.data.outcome.cause!r} were counted:\n{counted}",
        "\n".join([*method_lines(analysis, diagnostics), _bullets("Assumes:", assumptions(analysis, diagnostics))]),
    ]
    return "\n\n".join(blocks)

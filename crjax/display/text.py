"""A fit as text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from crjax.core.estimates import Variance
from crjax.display import blanks
from crjax.display import method_words as words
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
    for name, phrase in (("unknown", "of unknown cause"), ("masked", "masked")):
        if diagnostics[name]:
            text += f", {diagnostics[name]:,} {phrase} ({diagnostics[name] / failures:.1%})"
    if "verified" in diagnostics:
        text += f", as reported; {sum(count['verified'] for count in diagnostics['verified'].values()):,} were verified"
    if diagnostics["dropped"]:
        text += f". {diagnostics['dropped']:,} more dropped for a blank value"
    return text + "."


def opening_sentences(analysis: Analysis, diagnostics: dict[str, Any], labels: Any = None) -> list[str]:
    """What became of the rows and of any blanks, and from when risks are counted if that is not 0."""
    entries = [f"{note}." for note in entry_notes(analysis, Names(analysis.data, labels))]
    return [counts_sentence(diagnostics), *blanks.sentences(analysis, diagnostics, labels), *entries]


def _about_method(analysis: Analysis) -> tuple[str, str]:
    """The method's name in words, and what it assumes."""
    if analysis.own_method_description:
        return "your own", analysis.own_method_description[1]
    title, assumes = words.METHODS[analysis.method]
    data = analysis.data
    if data.learned is not None:
        title, assumes = f"{title}, by learners", words.LEARNED
    if data.resolved is not None:
        design, verb = (words.VERIFIED, "verified") if data.is_verified else (words.RESOLVED, "resolved")
        right_models = words.RIGHT_MODELS[analysis.method].format(verb)
    elif analysis.method == "dr" and np.isin(data.set_sizes, range(2, len(data.causes))).any():
        design = words.NESTED
        right_models = words.RIGHT_NESTED
    else:
        return title, analysis.kind.methods.get(analysis.method, assumes)
    return f"{title}, {design[0]}", design[1].format(right_models if data.learned is None else words.RIGHT_LEARNERS)


def _about_misclassification(analysis: Analysis) -> list[str]:
    """What is assumed of wrong labels, if their probabilities are given."""
    if (given := analysis.data.misclassification) is None:
        return []
    within = f" and {given.by!r}" if given.groups else ""
    sentences = [words.MISCLASSIFICATIONS[given.kind], words.CONSTANT_MISTAKES.format(within)]
    if analysis.method == "impute":
        sentences.append("The model for the cause is right about the true causes.")
    if analysis.method == "likelihood" and given.groups:
        sentences.append(f"Given the covariates, the hazards do not depend on {given.by!r}.")
    return sentences


def _misclassification_lines(described: dict[str, Any]) -> list[str]:
    """Where a misclassification's probabilities come from, and how often each cause is reported rightly."""
    source = "known, and taken as exact"
    if described["kind"] == "estimated":
        source = (
            f"estimated from {described['validated']:,} failures in another study, which the standard errors allow for"
        )
    by = described["by"]
    lines = [f"Misclassification: {source}."]
    tables = {"": described["probabilities"]} if by is None else described["probabilities"]
    for group, table in tables.items():
        rightly = ", ".join(f"{cause} {line[cause]:.1%}" for cause, line in table.items())
        lines.append(f"Reported rightly{'' if by is None else f', where {by} is {group}'}: {rightly}.")
    return lines


def assumptions(analysis: Analysis, diagnostics: dict[str, Any]) -> list[str]:
    """What the results assume, a sentence at a time: about the causes, the model, censoring and any blanks."""
    about_method = _about_method(analysis)[1]
    about_causes = [about_method, words.MASKINGS[analysis.masking.kind] if analysis.masking else ""]
    complete = not diagnostics["unknown"] and not diagnostics["masked"] and not analysis.own_method_description
    if complete and not (analysis.masking and analysis.masking.entries) and not analysis.data.is_verified:
        about_causes = (
            [] if analysis.data.has_wrong_labels else ["Every cause is known, so this is the ordinary estimator."]
        )
    about_causes += _about_misclassification(analysis)
    ties = getattr(analysis.solved.model, "ties", None)
    about_model = f"{analysis.kind.assumes} Ties are {ties.capitalize()}'s." if ties else analysis.kind.assumes
    return [
        sentence
        for sentence in (*about_causes, about_model, words.CENSORING, *blanks.assumptions(analysis))
        if sentence
    ]


def _about_standard_errors(diagnostics: dict[str, Any], variance: Variance, *, widened: bool) -> str:
    """How the standard errors were found, in words.

    `widened` says whether this model's small-sample rule widens noisy standard errors.
    """
    phrase = _VARIANCES.get(variance.kind, variance.kind)
    if variance.adaptive and diagnostics.get("refitted") == 0 and not widened:
        phrase += " (which here is the sandwich, as no subject or cluster is influential enough to need a refit)"
    if variance.kind == "model":
        phrase += f" for coefficients, and {_VARIANCES.get(variance.of_curves, variance.of_curves)} for curves"
    if "strata_as_clusters" in diagnostics:
        phrase += ", with each stratum as a cluster for the coefficients"
    if "df" in diagnostics:
        return phrase + f", with t quantiles on {diagnostics['df']} degrees of freedom, as there are few clusters"
    if widened and variance.kind == "jackknife" and variance.adaptive:
        phrase += ", widened where they are noisy"
    return phrase + (", as a cause has few known failures" if "variance_reason" in diagnostics else "")


def method_lines(analysis: Analysis, diagnostics: dict[str, Any]) -> list[str]:
    """The method, and the figures that say how well it went."""
    standard_errors = _about_standard_errors(diagnostics, analysis.variance, widened=analysis.offers.closed_form)
    lines = [f"Method: {diagnostics['method']} ({_about_method(analysis)[0]}). Standard errors: {standard_errors}."]
    if "few_at_risk" in diagnostics:
        lines.append(
            f"Curves' standard errors are corrected wherever fewer than {diagnostics['few_at_risk']} are at risk."
        )
    if "floored" in diagnostics:
        raised = ", ".join(Names(analysis.data).headings(term for _, term in diagnostics["floored"]))
        lines.append(f"Standard errors are raised to the model's own for effects that rest on few failures: {raised}.")
    if "absorbed" in diagnostics:
        baselines = "baseline hazards" if analysis.data.periods else "strata"
        lines.append(f"Left out, as the {baselines} absorb them: {', '.join(diagnostics['absorbed'])}.")
    if resolved := diagnostics.get("resolved"):
        counts = (f"{count['resolved']:,} of {count['failures']:,} {name}" for name, count in resolved.items())
        lines.append(f"Resolved by the second stage: {'; '.join(counts)}.")
    if verified := diagnostics.get("verified"):
        counts = (
            f"{count['verified']:,} of {count['failures']:,} {name}"
            + f" ({count['wrong']:,} wrong)" * (count["wrong"] > 0)
            for name, count in verified.items()
        )
        lines.append(f"Verified, by label: {'; '.join(counts)}.")
    if "misclassification" in diagnostics:
        lines += _misclassification_lines(diagnostics["misclassification"])
    for name, terms in working_models.terms_of_each(analysis).items():
        formula = " + ".join(Names(analysis.data).headings(terms)) or "1"
        lines.append(f"{name}: {textwrap.shorten(formula, WIDTH - 16, placeholder=' ...')}")
        if "learners" in diagnostics:
            lines[-1] += f", by {diagnostics['learners'][name]}"
    if diagnostics.get("largest_weight", 1) > 1:
        lines.append(
            f"Smallest probability of a {analysis.data.word_for_known} cause: "
            f"{diagnostics['smallest_probability']:.3g}. Largest weight: {diagnostics['largest_weight']:.3g}."
        )
    if "constancy_p" in diagnostics:
        pooled = ", the median over the completed tables" if "imputations" in diagnostics else ""
        lines.append(f"Test that the masking is constant: p = {diagnostics['constancy_p']:.2g}{pooled}.")
    if "bandwidth" in diagnostics:
        widths = ", ".join(f"{term} {width:.4g}" for term, width in diagnostics["bandwidth"].items())
        lines.append(f"Bandwidths: {widths}.")
    if np.isfinite(diagnostics.get("aic", np.nan)):
        lines.append(f"Log-likelihood: {diagnostics['log_likelihood']:.2f}. AIC: {diagnostics['aic']:.2f}.")
    return lines


def method_sentence(analysis: Analysis, not_known: int) -> str:
    """What became of the failures whose cause is not known, to follow a count of the others."""
    mistakes = "" if analysis.data.misclassification is None else "Estimates allow for those reports being wrong."
    if not not_known:
        return mistakes
    fate = "were left out" if analysis.method == "cc" else f"are allowed for ({_about_method(analysis)[0]})"
    status = "not verified" if analysis.data.is_verified else "of unknown or masked cause"
    return f"{not_known:,} more, {status}, {fate}. {mistakes}".strip()


def counted_by(analysis: Analysis) -> str:
    """The word for the cause that a failure is counted under in tables and figures: known, verified or reported."""
    return analysis.data.word_for_known if analysis.data.misclassification is None else "reported"


def _bullets(title: str, sentences: list[str]) -> str:
    return "\n".join(
        [
            title,
            *(
                textwrap.fill(sentence, WIDTH, initial_indent="  - ", subsequent_indent="    ")
                for sentence in sentences
            ),
        ]
    )


def fit_text(analysis: Analysis, diagnostics: dict[str, Any], tables: Sequence[Any]) -> str:
    """The printed form of a fit, which its tables of results lead."""
    printed = [str(table) for table in tables]
    title = Names(analysis.data).model(analysis.kind).title
    label_counts = analysis.data.labels.to_string(index=False)
    counts, *further = opening_sentences(analysis, diagnostics)
    blocks = [
        "\n".join([title, counts, *(textwrap.fill(sentence, WIDTH) for sentence in further)]),
        *(table.removeprefix(f"{textwrap.fill(title, WIDTH)}\n") for table in printed),
        *[_bullets("Warnings:", diagnostics["warnings"])] * bool(diagnostics["warnings"]),
        f"How the labels in column {analysis.data.outcome.cause!r} were counted:\n{label_counts}",
        "\n".join([*method_lines(analysis, diagnostics), _bullets("Assumes:", assumptions(analysis, diagnostics))]),
    ]
    return "\n\n".join(blocks)

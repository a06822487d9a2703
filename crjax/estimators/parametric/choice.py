"""Whether a family is fitted by its likelihood under masking, or to the shares of a method."""

from collections.abc import Mapping
from typing import Any

from crjax.core.errors import DataError
from crjax.core.sample import Sample
from crjax.estimators import methods

BY_SHARES = ("dr", "ipw", "impute")


def choose_method(sample: Sample, options: Mapping[str, Any]) -> str:
    """The likelihood, unless a method that gives shares is named or a second stage needs one."""
    method = options.get("method", "auto")
    if sample.resolved is not None or not isinstance(method, str) or method in BY_SHARES:
        return methods.method_name(sample, BY_SHARES, options)
    if method not in ("auto", "likelihood"):
        names = ", ".join(map(repr, ("auto", "likelihood", *BY_SHARES)))
        raise DataError(f"method must be one of {names}, or an Attribution, not {method!r}.")
    for name in sorted(options.keys() - {"method", "masking", "misclassification"}):
        if options[name] is not None:
            raise DataError(
                f"By default parametric is fitted by likelihood, which cannot use {name}. Give method='dr' to use it."
            )
    return "likelihood"

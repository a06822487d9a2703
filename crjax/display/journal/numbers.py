"""Numbers, rounded as a journal rounds them."""

from collections.abc import Iterable, Sequence
from math import ceil, floor, isfinite, isnan, log10
from numbers import Integral

from crjax.core.errors import DataError

NO_ESTIMATE = "No estimate"
REFERENCE = "Reference"


def check_digits(digits: object) -> None:
    """Refuse what is not a number of decimals."""
    if digits is not None and (not isinstance(digits, Integral) or not 0 <= int(digits) <= 15):
        raise DataError(f"digits must be a number of decimals, from 0 to 15, not {digits!r}.")


def _decimals(estimate: float, lower: float, upper: float, ratio: bool) -> int:
    """The decimals that show two digits of an interval's width, or three of the estimate if there is no width.

    A ratio has two decimals, unless its limits would then meet or be 0.
    """
    width = upper - lower
    if not (isfinite(width) and width > 0):
        finite = [abs(value) for value in (estimate, lower, upper) if isfinite(value) and value]
        return 2 if ratio or not finite else max(0, 2 - floor(log10(finite[0])))
    if ratio:
        return max(2, ceil(-log10(width / 2)), min(4, ceil(-log10(lower))) if lower > 0 else 0)
    least = min(2, 2 - floor(log10(max(abs(lower), abs(upper)))))
    return max(0, least, 1 - floor(log10(min(width, 10 * max(abs(estimate), abs(lower))) or width)))


def _is_measured(line: Sequence[float]) -> bool:
    """Whether an estimate and its limits say what precision is needed.

    They do not for a curve that is still at 0, or at its starting value without limits.
    """
    return isfinite(line[0]) and any(line) and not (line[0] in (0, 1) and isnan(line[1]) and isnan(line[2]))


def common_decimals(lines: Iterable[Sequence[float]]) -> int | None:
    """One number of decimals for some estimates with their limits, which is enough for two thirds of them."""
    needed = sorted(_decimals(line[0], line[1], line[2], False) for line in lines if _is_measured(line))
    return needed[len(needed) * 2 // 3] if needed else None


def number(value: float, decimals: int, *, fixed: bool = False) -> str:
    """A number as text, with a true minus sign, which no spreadsheet takes for a formula.

    Unless the decimals are `fixed`, a very large or very small number has an exponent.
    """
    if not isfinite(value):
        return "not reached" if isnan(value) else "∞" if value > 0 else "−∞"
    long = not fixed and (abs(value) >= 1e9 or (decimals > 8 and value))
    text = f"{value:.1e}" if long else f"{value:z,.{decimals}f}"
    return text.replace("-", "−")


def interval(
    estimate: float,
    lower: float,
    upper: float,
    *,
    ratio: bool = False,
    digits: int | None = None,
    usual: int | None = None,
) -> str:
    """An estimate and its limits, as in "0.55 (0.38 to 0.79)"; or the estimate alone, if it has no limits.

    `digits` fixes the decimals. `usual` is the decimals of its neighbours in a table, which it takes too unless it
    needs at least two more.
    """
    needed = _decimals(estimate, lower, upper, ratio)
    decimals = digits if digits is not None else needed if usual is None else usual if usual >= needed - 1 else needed
    texts = [
        number(value, 0 if ratio and value >= 1000 and digits is None else decimals, fixed=digits is not None)
        for value in (estimate, lower, upper)
    ]
    if isnan(lower) and isnan(upper):
        return NO_ESTIMATE if isnan(estimate) else texts[0]
    return "{} ({} to {})".format(texts[0], "no limit" if isnan(lower) else texts[1], texts[2])


def p_value(p: float) -> str:
    """A p-value with two decimals, or with three where it is below 0.01 or would round to 0.05."""
    if isnan(p):
        return ""
    if p < 0.001 or p > 0.99:
        return "<0.001" if p < 0.001 else ">0.99"
    return f"{p:.3f}" if p < 0.01 or 0.045 <= p < 0.055 else f"{p:.2f}"


def percent(level: float) -> str:
    """An interval's level, as in "95%"."""
    return f"{100 * level:g}%"

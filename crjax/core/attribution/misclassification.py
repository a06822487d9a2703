"""The user's statement of how often each cause is reported as another, and the checks on it."""

from collections.abc import Hashable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from jax import Array

from crjax.core.arrays import is_traced, pytree, static
from crjax.core.attribution.confusion import ROUNDING, Confusion
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.numerics.sorting import invert, namespace
from crjax.core.sample import Sample

Lines = dict[Hashable, dict[Hashable, Any]]  # {true cause: {reported cause: number}}

_FORM = "{true cause: {reported cause: number}}, or a DataFrame with a line for each true cause"
# A warning is given if the absolute values of one failure's corrected shares add up to this much. Two causes reach it
# if 40% of labels are wrong.
_LARGE_SHARES = 5
# Beyond this relative standard error of the determinant, the inverse matrix is far from linear in the estimates.
_NOISY_DETERMINANT = 0.25
FEW_VALIDATED = 30  # with fewer validated failures, a mistake that one in ten has may well not be seen at all


@pytree
class Misclassification:
    """The probability of each reported cause, given the true one. It is the same at all times, and within a group.

    Make one with `Misclassification.known` or `Misclassification.from_counts`. Name causes by their labels at the table
    level, and by their numbers 1..m at the array level. The numbers may be traced, so an estimate can be differentiated
    with respect to them.

    Attributes:
        kind: "known" for probabilities, or "estimated" for another study's counts.
        values: (groups, true causes, reported causes) the probabilities or the counts.
        causes: the causes, in the order of `values`.
        groups: the groups, in the order of `values`; empty if one table serves all rows.
        by: the name of the groups' column, or the function that gives them from a sample; otherwise None.

    Example:
        >>> import crjax
        >>> wrong = crjax.Misclassification.known({"a": {"a": 0.9, "b": 0.1}, "b": {"a": 0.2, "b": 0.8}})
        >>> table = {"t": range(1, 11), "c": list("aaaaaabbbb")}
        >>> fit = crjax.nonparametric(table, crjax.Outcome("t", "c", censored=()), misclassification=wrong)
        >>> fit.predict("incidence", times=[10], monotone=False).estimate.round(3).tolist()
        [0.571, 0.429]
    """

    values: Any
    codes: Any = None  # each row's group, if `by` was an array
    kind: str = static("known")
    causes: tuple[Hashable, ...] = static(())
    groups: tuple[Hashable, ...] = static(())
    by: Any = static(None)

    @classmethod
    def known(cls, probabilities: Any, *, by: Any = None) -> "Misclassification":
        """Probabilities that are taken as exact. Those of each true cause add up to 1.

        Args:
            probabilities: `{true cause: {reported cause: probability}}`, in which those left out are 0; or a DataFrame
                with a line for each true cause and a column for each reported one; or a square array like that, for
                the causes 1..m.
            by: the column of groups that each have their own probabilities. These are then a dict from each group to
                its table, or a DataFrame whose lines are indexed by group and true cause. At the array level it is
                each input row's group, as whole numbers, or a function from the sample to those of its own rows.

        Returns:
            A misclassification, to pass to a fit as `misclassification=`.

        Raises:
            DataError: if a table is malformed, holds an invalid number or is singular.
        """
        return _read("known", probabilities, by)

    @classmethod
    @described(known)
    def from_counts(cls, counts: Any, *, by: Any = None) -> "Misclassification":
        """Probabilities that are estimated from another study's counts of true against reported causes.

        Every standard error then allows for that study's size. The study must share no subjects with the sample, and
        must not have chosen failures by their reported cause. For checks of the sample's own failures, use
        `Outcome(verified=...)`.

        Args:
            counts: `{true cause: {reported cause: number of failures}}`, in which those left out are 0; or a DataFrame
                with a line for each true cause and a column for each reported one, as `pandas.crosstab(true, reported)`
                makes; or a square array like that, for the causes 1..m.
        """
        return _read("estimated", counts, by)

    @property
    def probabilities(self) -> Any:
        """The probability of each reported cause given the true one, as (groups, true causes, reported causes)."""
        return self.values / self.values.sum(axis=2, keepdims=True)


def checked_misclassification(given: Any) -> Misclassification:
    """The argument itself if it is a `Misclassification`. Otherwise a `DataError` is raised."""
    if not isinstance(given, Misclassification):
        raise DataError(
            "misclassification must be a crjax.Misclassification, made by its known({...}) or from_counts({...}), "
            f"not {type(given).__name__}."
        )
    return given


def _is_frame(table: Any) -> bool:
    """Whether a table looks like a DataFrame. This layer may not import pandas."""
    return hasattr(table, "columns") and hasattr(table, "index")


def _lines_of_frame(frame: Any) -> Lines:
    """A DataFrame's lines, unless the names of its axes suggest that it is transposed."""
    if "report" in str(frame.index.names[-1]).casefold() or "true" in str(frame.columns.name).casefold():
        raise DataError(
            f"The misclassification's lines are called {frame.index.names[-1]!r} and its columns "
            f"{frame.columns.name!r}, but it needs a line for each true cause. Give its transpose, frame.T."
        )
    if not (frame.index.is_unique and frame.columns.is_unique):
        raise DataError("The misclassification has two lines, or two columns, for one cause. Keep one.")
    return frame.to_dict("index")


def _lines(table: Any) -> Lines:
    """One group's table, from any of its forms."""
    if _is_frame(table):
        return _lines_of_frame(table)
    if isinstance(table, Mapping) and table and all(isinstance(line, Mapping) for line in table.values()):
        return {cause: dict(line) for cause, line in table.items()}
    rows = list(table) if isinstance(table, list | tuple) or getattr(table, "ndim", 0) == 2 else []
    if not rows or not all(hasattr(row, "__len__") and len(row) == len(rows) for row in rows):
        raise DataError(f"A misclassification is given as {_FORM}. With by=, give a dict from each group to one.")
    return {cause: dict(enumerate(row, 1)) for cause, row in enumerate(rows, 1)}


def _by_group(tables: Any) -> dict[Hashable, Lines]:
    """Each group's table, from a dict of tables or a DataFrame that is indexed by group and true cause."""
    if _is_frame(tables) and tables.index.nlevels == 2:
        by_group: dict[Hashable, Lines] = {}
        for index, line in _lines_of_frame(tables).items():
            group, cause = index  # type: ignore[misc]
            by_group.setdefault(group, {})[cause] = line  # type: ignore[has-type]
        return by_group
    if not isinstance(tables, Mapping) or not tables:
        raise DataError(
            "With by=, a misclassification is a dict from each group to its table, or a DataFrame whose lines are "
            "indexed by group and true cause, as those of pandas.crosstab([group, true], reported) are."
        )
    return {group: _lines(table) for group, table in tables.items()}


def _names(labels: Any) -> str:
    return ", ".join(map(repr, labels))


def _title(group: Hashable) -> str:
    return "The misclassification" + ("" if group is None else f" of the group {group!r}")


def _matrix(lines: Lines, causes: list[Hashable], title: str) -> list[list[Any]]:
    """The numbers in the order of the causes. A cause matches its own text, which is all that a file's header has."""
    positions = {key: column for column, cause in enumerate(causes) for key in (str(cause), cause)}
    matrix: list[list[Any]] = [[0.0] * len(causes) for _ in causes]
    if lacking := [cause for cause in causes if cause not in lines]:
        raise DataError(f"{title} has no line for the true cause {_names(lacking)}, which another group's has.")
    for cause, line in lines.items():
        for reported, value in line.items():
            if np.ndim(value) or not isinstance(value, Real | np.ndarray | Array):
                raise DataError(
                    f"{title} has {value!r} for {cause!r} reported as {reported!r}, which is not a number. "
                    f"Give {_FORM}. If there is one for each group, name their column with by=."
                )
            if (column := positions.get(reported, positions.get(str(reported)))) is None:
                raise DataError(
                    f"{title} has {reported!r} as a reported cause, but has no line for it as a true one. Give a line "
                    "for every cause, and leave out totals and the failures whose cause was unknown or masked."
                )
            matrix[positions[cause]][column] = value
    return matrix


def _read(kind: str, given: Any, by: Any) -> Misclassification:
    """A checked `Misclassification`, from any of the forms in which users give one."""
    if by is None and _is_frame(given) and given.index.nlevels > 1:
        raise DataError("The misclassification's lines are indexed by group too. Name the groups' column with by=.")
    tables: dict[Hashable, Lines] = {None: _lines(given)} if by is None else _by_group(given)
    causes = list(dict.fromkeys(cause for lines in tables.values() for cause in lines))
    matrices = [_matrix(lines, causes, _title(group)) for group, lines in tables.items()]
    values = namespace(matrices).asarray(matrices, float)
    if not is_traced(values):
        for group, matrix in zip(tables, values, strict=True):
            _check(kind, matrix, causes, _title(group))
    by_name = by is None or isinstance(by, str | int) or callable(by)
    codes = None if by_name else namespace(by).asarray(by)
    groups = () if by is None else tuple(tables)
    if codes is not None and (codes.ndim != 1 or codes.dtype.kind not in "biuf"):
        raise DataError("by is the name of one column. At the array level, it is a whole number for each row.")
    return Misclassification(values, codes, kind, tuple(causes), groups, by if by_name else None)


def _check(kind: str, matrix: np.ndarray, causes: list[Hashable], title: str) -> None:
    """Refuse invalid numbers. Traced ones give a fit the status `INVALID_MISCLASSIFICATION` instead."""
    allowed = np.isfinite(matrix) & (matrix >= 0) & (matrix <= 1 if kind == "known" else matrix == matrix.round())
    for true, reported in np.argwhere(~allowed):
        wanted = "a probability, from 0 to 1. For counts, use from_counts" if kind == "known" else "a count of failures"
        raise DataError(
            f"{title} has {matrix[true, reported]:g} for {causes[true]!r} reported as {causes[reported]!r}. "
            f"It must be {wanted}."
        )
    for cause, total in zip(causes, matrix.sum(axis=1), strict=True):
        if kind == "known" and abs(total - 1) > ROUNDING:
            transposed = np.abs(matrix.sum(axis=0) - 1).max() <= ROUNDING
            raise DataError(
                f"{title} has probabilities that add up to {total:.7g}, not 1, for the true cause {cause!r}. "
                + ("Its columns do add up to 1: transpose it if those are the true causes. " * bool(transposed))
                + "It must give P(reported cause | true cause), and not the reverse."
            )
        if not total:
            raise DataError(f"{title} has no failures of the true cause {cause!r}. Merge that cause with another.")
    singular_vectors, singular_values, _ = np.linalg.svd(matrix / matrix.sum(axis=1, keepdims=True))
    if singular_values[-1] <= ROUNDING:
        alike = [cause for cause, weight in zip(causes, singular_vectors[:, -1], strict=True) if abs(weight) > 1e-3]
        raise DataError(
            f"{title} is singular: the labels cannot tell the causes {_names(alike)} apart. Merge them, and leave out "
            "any totals."
        )


def cautions(given: Misclassification) -> Iterator[str]:
    """The warnings for a misclassification that is nearly singular or rests on few failures, unless it is traced."""
    if is_traced(given.values):
        return
    for group, values in zip(given.groups or [None], np.asarray(given.values, float), strict=True):
        totals = values.sum(axis=1)
        chances = values / totals[:, None]
        inverse = np.linalg.pinv(chances)
        if (magnification := np.abs(inverse).sum(axis=1).max()) >= _LARGE_SHARES - ROUNDING:
            yield (
                f"{_title(group)} is close to singular: correcting for it magnifies a failure up to "
                f"{magnification:.3g} times. Results will be imprecise, and will depend heavily on its numbers. "
                "Merge the causes that it confuses."
            )
        if given.kind == "known":
            continue
        # The derivative of the determinant's logarithm in a probability is the inverse's transposed entry.
        relative_se = np.sqrt(np.maximum((chances * inverse.T**2).sum(axis=1) - 1, 0) @ (1 / totals))
        if few := [cause for cause, total in zip(given.causes, totals, strict=True) if total < FEW_VALIDATED]:
            yield (
                f"{_title(group)} rests on fewer than {FEW_VALIDATED} failures of {_names(few)}. A mistake that was "
                "never seen is taken never to happen, so intervals may be too narrow. Also try a range of plausible "
                "probabilities, with Misclassification.known."
            )
        elif relative_se > _NOISY_DETERMINANT:
            yield (
                f"{_title(group)} is within {1 / relative_se:.2g} standard errors of being singular, so intervals are "
                "rough. Merge the causes that it confuses, or try a range of plausible probabilities, with "
                "Misclassification.known."
            )


def by_number(given: Misclassification, n_causes: int) -> Any:
    """The values, with their lines and columns in the order of the array level's causes 1..m."""
    causes = list(range(1, n_causes + 1))
    if set(given.causes) != set(causes):
        raise DataError(
            f"At the array level causes are numbered 1 to {n_causes}, and the misclassification needs a line "
            f"for each. It has {_names(given.causes)}."
        )
    order = np.array([given.causes.index(cause) for cause in causes])
    return namespace(given.values).asarray(given.values)[:, order][:, :, order]


def as_confusion(given: Misclassification, sample: Sample) -> Confusion:
    """The `Confusion` for a sample, from a misclassification whose causes and groups are numbers."""
    values = by_number(given, sample.n_causes).astype(sample.time.dtype)
    validated = values.sum(axis=2) if given.kind == "estimated" else None
    return Confusion(values, validated, _group_places(given, sample) if given.groups else None)


def _group_places(given: Misclassification, sample: Sample) -> Any:
    """For each row of the input, the index of its group in `given.groups`, or −1 if that has no table."""
    if isinstance(given.by, str | int) or not all(isinstance(group, Integral) for group in given.groups):
        raise DataError(
            "At the array level, a misclassification's groups are whole numbers, and by is each row's, or a function "
            "from the sample to those. For a column of a table, use crjax.encode."
        )
    codes = given.codes if given.by is None else given.by(sample)
    xp = namespace(codes, sample.order, sample.candidates)
    codes = xp.asarray(codes)
    order = xp.asarray(sample.order)
    if codes.shape != order.shape:
        raise DataError(f"The misclassification's by has shape {codes.shape}, but the sample has {len(order)} rows.")
    matches = (codes if given.by is None else codes[invert(order)])[:, None] == np.array(given.groups)
    indices = xp.where(matches.any(axis=1), matches.argmax(axis=1), -1).astype(np.int32)
    if xp is np and len(rows := np.sort(order[np.asarray(sample.candidates).any(axis=1) & (indices[order] < 0)])):
        raise DataError(f"The misclassification has no table for the group of some failures: see rows {rows[:5]}.")
    return indices

"""The analyses of several completed tables, standing as one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from crjax.core.curves.intervals import Request
from crjax.core.curves.marginal import Population
from crjax.core.model import INTEGRALS, Profile
from crjax.results.analysis import Analysis
from crjax.results.pooling import rubin

_AT_ONCE = 2**22  # the most values of curves that are held at once, over all the tables


class _Profiles(Profile):
    """A profile that depends on the table, as the mean of each term does. Its own fields are the first table's."""

    by_table: Sequence[Profile]

    def _replace(self, **changes: Any) -> Any:
        return in_each_table([profile._replace(**changes) for profile in self.by_table])


@dataclass(frozen=True, eq=False)
class _Populations(Population):
    """A population that depends on the table. Its own fields are the first table's."""

    by_table: Sequence[Population] = ()


def in_each_table(by_table: Sequence[Any]) -> Any:
    """One profile or population that stands for a version of it in each table."""
    if len(by_table) == 1:
        return by_table[0]
    if isinstance(by_table[0], Population):
        return _Populations(**vars(by_table[0]), by_table=by_table)
    profiles = _Profiles(*by_table[0])
    profiles.by_table = by_table
    return profiles


def in_table(profile: Any, table: int) -> Any:
    """What a profile or a population is in one of the tables, counting from 0."""
    return profile.by_table[table] if isinstance(profile, _Profiles | _Populations) else profile


@dataclass(frozen=True, eq=False)
class Pooled(Analysis):
    """The analyses of several completed tables, which stand as one.

    Its inherited fields are the first table's, and serve for labels and layout alone. Results come from its `tables`.
    """

    by_table: tuple[Analysis, ...]

    @classmethod
    def of(cls, by_table: Sequence[Analysis]) -> Analysis:
        """Pool some analyses. A single analysis is returned as it is."""
        if len(by_table) == 1:
            return by_table[0]
        first: dict[str, Any] = {field.name: getattr(by_table[0], field.name) for field in fields(Analysis)}
        first["data"] = replace(by_table[0].data, n_imputations=len(by_table))
        return cls(**first, by_table=tuple(by_table))

    @property
    def tables(self) -> tuple[Analysis, ...]:
        return self.by_table

    def call(self, *arguments: Any, **options: Any) -> Any:
        """Refuse, so that no result comes from the first table alone."""
        self.require_one_table("This result")

    statistics = estimate = with_dropped = call

    def tilted(self, tilt: np.ndarray) -> Analysis:
        return replace(self, by_table=tuple(self.over_tables(lambda table: table.tilted(tilt))))

    def curves(
        self, request: Request, times: np.ndarray, profile: Profile, reference: Any = None, *, with_se: bool = True
    ) -> dict[str, np.ndarray]:
        def of_table(analysis: Analysis) -> dict[str, np.ndarray]:
            table = self.by_table.index(analysis)
            return analysis.curves(
                request, times, in_table(profile, table), in_table(reference, table), with_se=with_se
            )

        given = profile.given if request.given is None else request.given
        return self.pooled_curves(
            self.over_tables(of_table), request, times - (given or 0), contrast=reference is not None
        )

    def in_blocks(
        self, request: Request, times: np.ndarray, profiles: Sequence[Profile], references: Any, *, with_se: bool
    ) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
        values = len(self.by_table) * times.shape[-1] * self.solved.sample.n_causes
        size = max(1, min(_AT_ONCE // values, 256 if with_se else len(profiles)))
        for start in range(0, len(profiles), size):
            block = slice(start, start + size)
            arguments = times[block] if times.ndim > 1 else times, profiles[block], references and references[block]
            yield block, self._block(request, *arguments, with_se)

    def _block(
        self, request: Request, times: np.ndarray, profiles: Any, references: Any, with_se: bool
    ) -> dict[str, Any]:
        """The pooled curves of one block of profiles."""

        def of_table(analysis: Analysis) -> dict[str, np.ndarray]:
            table = self.by_table.index(analysis)
            arrays = dict[str, np.ndarray]()
            own_profiles, own_references = (
                [in_table(profile, table) for profile in side or ()] for side in (profiles, references)
            )
            for indices, columns in analysis.in_blocks(
                request, times, own_profiles, own_references or None, with_se=with_se
            ):
                for name, values in columns.items():
                    arrays.setdefault(name, np.empty((len(own_profiles), *values.shape[1:])))[indices] = values
            return arrays

        given = np.array([[(profile.given if request.given is None else request.given) or 0] for profile in profiles])
        return self.pooled_curves(self.over_tables(of_table), request, times - given, contrast=references is not None)

    def pooled_curves(
        self, by_table: Sequence[dict[str, Any]], request: Request, span: Any, *, contrast: bool = False
    ) -> dict[str, np.ndarray]:
        """Pool the tables' curves, on the scale of their limits.

        `span` is how long after the curves' start each time is. Dividing by it makes an integral a probability.
        """
        if contrast:
            return rubin.pooled_columns(
                by_table, request.level, self.variance.df, scale="log" if request.ratio else "linear"
            )
        unit = np.where(span > 0, span, 1)[..., None] if request.kind in INTEGRALS else 1
        options: dict[str, Any] = (
            {"scale": "log", "top": np.inf} if "hazard" in request.kind else {"scale": "log-log", "top": 1}
        )
        shares = [{name: values / unit for name, values in columns.items()} for columns in by_table]
        pooled = rubin.pooled_columns(shares, request.level, self.variance.df, **options)
        return {name: values if name in ("df", "fmi") else values * unit for name, values in pooled.items()}

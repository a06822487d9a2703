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

_AT_ONCE = 2**22  # values of curves, over all the tables


class _Profiles(Profile):
    """A profile that depends on the table, as the mean of each term does. It has the first table's values."""

    each: Sequence[Profile]

    def _replace(self, **changes: Any) -> Any:
        return in_each_table([one._replace(**changes) for one in self.each])


@dataclass(frozen=True, eq=False)
class _Populations(Population):
    """The same for a population."""

    each: Sequence[Population] = ()


def in_each_table(each: Sequence[Any]) -> Any:
    """One profile or population that stands for its like in every table."""
    if len(each) == 1:
        return each[0]
    if isinstance(each[0], Population):
        return _Populations(**vars(each[0]), each=each)
    profiles = _Profiles(*each[0])
    profiles.each = each
    return profiles


def in_table(profile: Any, table: int) -> Any:
    """What a profile or a population is in one of the tables, counting from 0."""
    return profile.each[table] if isinstance(profile, _Profiles | _Populations) else profile


@dataclass(frozen=True, eq=False)
class Pooled(Analysis):
    """Its own fields are the first table's, and serve for labels and layout alone. Results come from its `tables`."""

    each: tuple[Analysis, ...]

    @classmethod
    def of(cls, each: Sequence[Analysis]) -> Analysis:
        """One analysis stands for itself."""
        if len(each) == 1:
            return each[0]
        first: dict[str, Any] = {field.name: getattr(each[0], field.name) for field in fields(Analysis)}
        first["data"] = replace(each[0].data, pooled=len(each))
        return cls(**first, each=tuple(each))

    @property
    def tables(self) -> tuple[Analysis, ...]:
        return self.each

    def call(self, *arguments: Any, **options: Any) -> Any:
        """No result may come from the first table alone."""
        self.require_one_table("This result")

    statistics = estimate = with_dropped = call

    def tilted(self, tilt: np.ndarray) -> Analysis:
        return replace(self, each=tuple(self.over_tables(lambda one: one.tilted(tilt))))

    def curves(
        self, request: Request, times: np.ndarray, profile: Profile, less: Any = None, *, errors: bool = True
    ) -> dict[str, np.ndarray]:
        def of_table(one: Analysis) -> dict[str, np.ndarray]:
            table = self.each.index(one)
            return one.curves(request, times, in_table(profile, table), in_table(less, table), errors=errors)

        given = profile.given if request.given is None else request.given
        return self.pooled_curves(self.over_tables(of_table), request, times - (given or 0), contrast=less is not None)

    def in_blocks(
        self, request: Request, times: np.ndarray, profiles: Sequence[Profile], less: Any, *, errors: bool
    ) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
        values = len(self.each) * times.shape[-1] * self.solved.sample.n_causes
        size = max(1, min(_AT_ONCE // values, 256 if errors else len(profiles)))
        for start in range(0, len(profiles), size):
            span = slice(start, start + size)
            some = times[span] if times.ndim > 1 else times, profiles[span], less and less[span]
            yield span, self._block(request, *some, errors)

    def _block(self, request: Request, times: np.ndarray, profiles: Any, less: Any, errors: bool) -> dict[str, Any]:
        def of_table(one: Analysis) -> dict[str, np.ndarray]:
            table, found = self.each.index(one), dict[str, np.ndarray]()
            own, others = ([in_table(profile, table) for profile in side or ()] for side in (profiles, less))
            for places, columns in one.in_blocks(request, times, own, others or None, errors=errors):
                for name, values in columns.items():
                    found.setdefault(name, np.empty((len(own), *values.shape[1:])))[places] = values
            return found

        given = np.array([[(one.given if request.given is None else request.given) or 0] for one in profiles])
        return self.pooled_curves(self.over_tables(of_table), request, times - given, contrast=less is not None)

    def pooled_curves(
        self, each: Sequence[dict[str, Any]], request: Request, span: Any, *, contrast: bool = False
    ) -> dict[str, np.ndarray]:
        """On the scales of `core.curves.limits`. The `span` is how long after the curves' start each time is."""
        if contrast:
            return rubin.pooled_columns(
                each, request.level, self.variance.df, scale="log" if request.ratio else "linear"
            )
        unit = np.where(span > 0, span, 1)[..., None] if request.kind in INTEGRALS else 1
        how: dict[str, Any] = (
            {"scale": "log", "top": np.inf} if "hazard" in request.kind else {"scale": "log-log", "top": 1}
        )
        shares = [{name: values / unit for name, values in one.items()} for one in each]
        found = rubin.pooled_columns(shares, request.level, self.variance.df, **how)
        return {name: values if name in ("df", "fmi") else values * unit for name, values in found.items()}

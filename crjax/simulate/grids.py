"""One study for each of several scenarios, in one table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from os import PathLike
from typing import Any
from urllib.parse import unquote

import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.simulate.checkpoints.folder import as_folder
from crjax.simulate.checkpoints.grid_folder import full_name, record_scenarios, scenario_folder
from crjax.simulate.checks import option, whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.results import Displayed, Study, only, stack
from crjax.simulate.runner.estimators import Estimators
from crjax.simulate.runner.sizes import shared_sizes
from crjax.simulate.studies import check_design, padded_study

_RESERVED = ("estimator", "replicate", "cause", "term", "reason")
_OF_COEFFICIENTS, _OF_CURVES = ("bias", "sd", "mean_se", "coverage", "mse", "rejection"), ("mise", "band_coverage")


class Grid(Displayed, Mapping[tuple[Any, ...], Study]):
    """The results of `grid` or `load`: a mapping from each scenario's values to its `Study`.

    Its tables are the studies' own, under one more index level for each factor.

    Example:
        >>> import crjax
        >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
        >>> grid = crjax.simulate.grid(crjax.simulate.designs.masked_model_1, {"n": [20]}, mean, replicates=50)
        >>> list(grid), grid[20].replicates
        ([(20,)], 50)
    """

    def __init__(self, factors: Sequence[str], studies: Mapping[tuple[Any, ...], Study]) -> None:
        self._factors, self._studies = factors, studies

    def __getitem__(self, scenario: Any) -> Study:
        key = scenario if isinstance(scenario, tuple) else (scenario,)
        if key not in self._studies:
            raise KeyError(f"{scenario!r}. Give a value for each of {list(self._factors)}, as in {next(iter(self))}.")
        return self._studies[key]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def _stacked(self, table: Callable[[Study], pd.DataFrame]) -> pd.DataFrame:
        return stack({scenario: table(each) for scenario, each in self._studies.items()}, self._factors)

    def summary(self, *, level: float | None = None, null: Any = 0, alternative: str = "two-sided") -> pd.DataFrame:
        """`Study.summary` for every scenario."""
        return self._stacked(lambda each: each.summary(level=level, null=null, alternative=alternative))

    def curve_summary(self) -> pd.DataFrame:
        """`Study.curve_summary` for every scenario."""
        return self._stacked(Study.curve_summary)

    def efficiency(self, reference: str) -> pd.DataFrame:
        """`Study.efficiency` for every scenario."""
        return self._stacked(lambda each: each.efficiency(reference))

    def failures(self) -> pd.DataFrame:
        """`Study.failures` for every scenario."""
        return self._stacked(Study.failures)

    def estimates(self) -> pd.DataFrame:
        """`Study.estimates` for every scenario."""
        return self._stacked(Study.estimates)

    def plot(
        self,
        measure: str | None = None,
        *,
        against: str | None = None,
        causes: Any = None,
        terms: Any = None,
        reference: str | None = None,
        level: float | None = None,
        ax: Any = None,
        labels: Any = None,
        legend: Any = None,
    ) -> Any:
        """Draw a measure against a factor, and return an array of axes. Without a measure, it is `Study.plot`.

        There is a line for each estimator, in a panel for each cause, term and value of the other factors.

        Args:
            measure: a column of `summary` or of `curve_summary`; or "efficiency", beside the estimator `reference`.
            against: by default, the first factor that varies.
            causes, terms: those to draw; by default all.
            level, ax, labels, legend: as for `Study.plot`, but `ax` has one axes for each panel.

        Example:
            >>> import crjax
            >>> from matplotlib.figure import Figure
            >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
            >>> grid = crjax.simulate.grid(crjax.simulate.designs.masked_model_1, {"n": [20]}, mean, replicates=50)
            >>> grid.plot("sd", against="n", ax=[Figure().subplots()])[0].get_ylabel()
            'Standard deviation'
        """
        from crjax.display.plots import legends, studies  # matplotlib is slow to import

        if measure is None:
            if any(value is not None for value in (against, causes, terms, reference)):
                raise DataError("against, causes, terms and reference are for one measure, as in plot('coverage').")
            return super().plot(level=level, ax=ax, labels=labels, legend=legend)
        legends.check_place(legend)
        option("measure", measure, dict.fromkeys([*_OF_COEFFICIENTS, *_OF_CURVES, "efficiency"]))
        if (measure == "efficiency") != (reference is not None):
            raise DataError("The measure 'efficiency', and no other, needs the name of an estimator as its reference.")
        level, notes = self._one_level(level)
        if notes and measure == "band_coverage":
            levels = listing(sorted(self._own_levels()))
            raise DataError(f"The bands were found at the level {levels}. Run the study with bands at {level:g} alone.")
        if reference is not None:
            frame = self.efficiency(reference)
        else:
            frame = self.curve_summary() if measure in _OF_CURVES else self.summary(level=level)
        if against is None:
            against = next((f for f in self._factors if len(frame.index.unique(f)) > 1), self._factors[0])
        option("against", against, dict.fromkeys(self._factors))
        frame = studies.relabelled(only(only(frame, "cause", causes), "term", terms), labels)
        factor = str(frame.index.names[self._factors.index(against)])
        axes = studies.against_factor(frame, measure, factor, level, ax, notes * (measure in ("coverage", "rejection")))
        legends.draw(axes, legend)
        return axes

    def _own_levels(self) -> set[float]:
        return {level for each in self.values() for level in each._own_levels()}

    def _title(self) -> str:
        counts = [each.replicates for each in self.values()]
        ends = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        return f"{len(self)} scenarios of {ends} replicates"


def grid(
    design: Callable[..., Design],
    scenarios: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
    estimators: Estimators | Callable[..., Estimators],
    *,
    replicates: int,
    seed: int = 0,
    truth: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    times: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Grid:
    """Run `study(design(**scenario), ...)` for each scenario, all with the same seed.

    `scenarios` is a dict from each factor to its values, for all their combinations, or a list of dicts, one for each
    scenario. Values are numbers, text or None. `estimators`, `truth` and `times` may be functions of the scenario, as
    `design` is. A `checkpoint` has a folder inside it for each scenario. The rest is as for `study`.

    Scenarios that differ in a design's numbers share a compiled program, and so do sizes where padding saves time.

    Example:
        >>> import crjax
        >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
        >>> scenarios = {"n": [20], "alpha": [0.1, 0.5]}
        >>> crjax.simulate.grid(crjax.simulate.designs.masked_model_1, scenarios, mean, replicates=50).summary().shape
        (2, 13)
    """
    if not callable(design):
        raise DataError("For a grid, design is a function of the scenario, such as designs.bordes_2014, not called.")
    listed = _listed(scenarios)
    designs = [design(**scenario) for scenario in listed]  # so that a mistake in the last one shows at once
    for made in designs:
        check_design(made)
    replicates = whole_number("replicates", replicates)

    def own(given: Any, scenario: dict[str, Any]) -> Any:
        return given(**scenario) if callable(given) else given

    sizes = shared_sizes(designs, lambda place: own(estimators, listed[place]), replicates)
    folder = None if checkpoint is None else as_folder(checkpoint)
    if folder is not None and not any(folder.glob("*")):  # any other folder stays as it is until it is accepted
        record_scenarios(folder, listed)
    studies = {}
    for scenario, made, rows in zip(listed, designs, sizes, strict=True):
        studies[tuple(scenario.values())] = padded_study(
            made,
            own(estimators, scenario),
            rows,
            truth=own(truth, scenario),
            times=own(times, scenario),
            replicates=replicates,
            seed=seed,
            checkpoint=None if folder is None else scenario_folder(folder, scenario),
            executor=executor,
            chunk_size=chunk_size,
            progress=progress and unquote(full_name(scenario)),
        )
    if folder is not None:
        record_scenarios(folder, listed)
    return Grid(list(listed[0]), studies)


def _listed(scenarios: Any) -> list[dict[str, Any]]:
    """One dict for each scenario, all with the factors in one order."""
    if isinstance(scenarios, Mapping):
        for factor, values in scenarios.items():
            if isinstance(values, str) or not isinstance(values, Iterable):
                raise DataError(f"Give a list of values for {factor!r}, such as [{values!r}].")
        scenarios = [dict(zip(scenarios, values, strict=True)) for values in product(*scenarios.values())]
    if not isinstance(scenarios, Sequence) or not scenarios or not all(s and isinstance(s, Mapping) for s in scenarios):
        raise DataError("scenarios must be a dict of lists, such as {'n': [100, 400]}, or a list of dicts, not empty.")
    factors = list(scenarios[0])
    for scenario in scenarios:
        if set(scenario) != set(factors):
            raise DataError(f"Every scenario needs the factors {factors}, but one has {list(scenario)}.")
        for factor, value in scenario.items():
            if not isinstance(factor, str) or factor in _RESERVED:
                raise DataError(f"A factor needs a text name other than {', '.join(_RESERVED)}; not {factor!r}.")
            if not isinstance(value, Real | str | None):
                raise DataError(f"{factor}={value!r} cannot label a scenario. Give it a name, and look that up.")
    listed = [{factor: scenario[factor] for factor in factors} for scenario in scenarios]
    if min(len({tuple(each.values()) for each in listed}), len({*map(full_name, listed)})) < len(listed):
        raise DataError("A scenario is listed twice. Keep one.")
    return listed

"""One study for each of several scenarios, in one table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from os import PathLike
from typing import Any
from urllib.parse import unquote

import pandas as pd

from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.simulate.checkpoints.folder import as_folder
from crjax.simulate.checkpoints.grid_folder import full_name, record_scenarios, scenario_folder
from crjax.simulate.checks import option, whole_number
from crjax.simulate.designs.design import Design
from crjax.simulate.results import Displayed, Study, only, stack
from crjax.simulate.runner.estimators import Estimators
from crjax.simulate.runner.sizes import shared_sizes
from crjax.simulate.studies import check_design, padded_study, study

# The index levels of a study's own tables, whose names a factor cannot have.
_RESERVED = ("estimator", "replicate", "cause", "term", "reason")
_POINTWISE_MEASURES = ("bias", "sd", "mean_se", "coverage", "mse", "rejection")
_CURVE_MEASURES = ("mise", "band_coverage")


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
        self._factors = factors
        self._studies = studies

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
        """One table of every study, under an index level for each factor."""
        return stack({scenario: table(result) for scenario, result in self._studies.items()}, self._factors)

    @described(Study.summary)
    def summary(self, *, level: float | None = None, null: Any = 0, alternative: str = "two-sided") -> pd.DataFrame:
        """Each estimator's bias, standard deviation, coverage and other measures, in every scenario.

        Returns:
            A DataFrame by the factors, estimator, cause and term, with `bias`, `sd`, `mean_se`, `coverage`, `mse` and
            `rejection`, each with its Monte Carlo error in `<name>_mcse`; and the number of replicates that `failed`.
        """
        return self._stacked(lambda result: result.summary(level=level, null=null, alternative=alternative))

    def curve_summary(self) -> pd.DataFrame:
        """The mean integrated squared error of each curve, and the coverage of its band, in every scenario.

        Returns:
            A DataFrame by the factors, estimator and cause, with `mise` and `band_coverage`, each with its Monte Carlo
            error in `<name>_mcse`; and the number of replicates that `failed`.
        """
        return self._stacked(Study.curve_summary)

    @described(Study.efficiency)
    def efficiency(self, reference: str) -> pd.DataFrame:
        """A reference estimator's mean squared error over each estimator's, in every scenario. Above 1 is better.

        Returns:
            A DataFrame by the factors, estimator, cause and term, with `efficiency`, its Monte Carlo error
            `efficiency_mcse`, and the number of replicates in which either estimator `failed`.
        """
        return self._stacked(lambda result: result.efficiency(reference))

    def failures(self) -> pd.DataFrame:
        """How many replicates failed, wholly or in part, and why, in every scenario.

        Returns:
            A DataFrame by the factors, estimator and reason, with the column `failed`. A reason is the name of a
            `crjax.Status`.
        """
        return self._stacked(Study.failures)

    def estimates(self) -> pd.DataFrame:
        """Every replicate's own estimates, failed ones included, in every scenario.

        Returns:
            A DataFrame by the factors, estimator, replicate, cause and term, with `estimate`, any `se` and limits,
            `truth` and `status`.
        """
        return self._stacked(Study.estimates)

    @described(Study.plot)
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
        """Draw a measure against a factor or, without a measure, the bias and coverage in every scenario.

        A measure has a line for each estimator, in a panel for each cause, term and value of the other factors.

        Args:
            measure: a measure of `summary` or of `curve_summary`, such as "coverage"; or "efficiency".
            against: the factor on the x axis; by default, the first that varies.
            causes, terms: the causes and the terms to draw; by default all.
            reference: for "efficiency", the name of the estimator that the others are compared with.
            ax: the axes to draw on, in place of a new figure: one for each panel or, without a measure, a pair.

        Returns:
            An array of axes, one for each panel. Without a measure, the pair of axes for the bias and the coverage.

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
        legends.check_location(legend)
        option("measure", measure, dict.fromkeys([*_POINTWISE_MEASURES, *_CURVE_MEASURES, "efficiency"]))
        if (measure == "efficiency") != (reference is not None):
            raise DataError("The measure 'efficiency', and no other, needs the name of an estimator as its reference.")
        level, notes = self._level_and_notes(level)
        if measure == "band_coverage" and self._own_levels() - {level}:
            levels = listing(sorted(self._own_levels()))
            raise DataError(f"The bands were found at the level {levels}. Run the study with bands at {level:g} alone.")
        if reference is not None:
            frame = self.efficiency(reference)
        else:
            frame = self.curve_summary() if measure in _CURVE_MEASURES else self.summary(level=level)
        if against is None:
            against = next((name for name in self._factors if len(frame.index.unique(name)) > 1), self._factors[0])
        option("against", against, dict.fromkeys(self._factors))
        frame = studies.relabelled(only(only(frame, "cause", causes), "term", terms), labels)
        factor = str(frame.index.names[self._factors.index(against)])
        axes = studies.against_factor(frame, measure, factor, level, ax, notes * (measure in ("coverage", "rejection")))
        legends.draw(axes, legend)
        return axes

    def _own_levels(self) -> set[float]:
        return {level for result in self.values() for level in result._own_levels()}

    def _title(self) -> str:
        counts = [result.replicates for result in self.values()]
        ends = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        return f"{len(self)} scenarios of {ends} replicates"


@described(study)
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

    `estimators`, `truth` and `times` may be functions of the scenario, as `design` is. Scenarios that differ in a
    design's numbers share a compiled program, and so do sizes where padding saves time.

    Args:
        design: a function from a scenario's factors, as keywords, to a `Design`, such as `designs.bordes_2014`.
        scenarios: a dict from each factor to its values, for all their combinations; or a list of dicts, one for each
            scenario. Values are numbers, text or None.
        checkpoint: a folder that keeps finished chunks, in a folder for each scenario. Calling again resumes the grid,
            or extends it to more replicates or scenarios.
        progress: whether a scenario that takes over a second shows a bar.

    Returns:
        A `Grid`, which maps each scenario's values to its `Study`, and has the tables of them all.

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
    # Every design is made first, so that a mistake in the last scenario shows at once.
    designs = [design(**scenario) for scenario in listed]
    for scenario_design in designs:
        check_design(scenario_design)
    replicates = whole_number("replicates", replicates)

    def for_scenario(given: Any, scenario: dict[str, Any]) -> Any:
        return given(**scenario) if callable(given) else given

    padded_sizes = shared_sizes(designs, lambda index: for_scenario(estimators, listed[index]), replicates)
    folder = None if checkpoint is None else as_folder(checkpoint)
    # An empty folder lists the scenarios at once, so that an unfinished grid can be loaded. Any other folder may be
    # another grid's, so it stays as it is until every study has accepted it.
    if folder is not None and not any(folder.glob("*")):
        record_scenarios(folder, listed)
    studies = {}
    for scenario, scenario_design, padded_size in zip(listed, designs, padded_sizes, strict=True):
        studies[tuple(scenario.values())] = padded_study(
            scenario_design,
            for_scenario(estimators, scenario),
            padded_size,
            truth=for_scenario(truth, scenario),
            times=for_scenario(times, scenario),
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
    """The user's scenarios, checked, as one dict for each, all with the factors in one order."""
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
                raise DataError(
                    f"{factor}={value!r} cannot label a scenario. A factor's values must be numbers, text or None. "
                    "List a name in place of this value, and have your function look the value up by that name."
                )
    listed = [{factor: scenario[factor] for factor in factors} for scenario in scenarios]
    if min(len({tuple(row.values()) for row in listed}), len({*map(full_name, listed)})) < len(listed):
        raise DataError("A scenario is listed twice. Keep one.")
    return listed

"""One model fitted to one table: the bridge between labelled data and the array level."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from crjax.core import small_samples
from crjax.core.attribution import Attribution
from crjax.core.attribution.base import Modelled
from crjax.core.attribution.complete_cases import CompleteCase
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import as_confusion
from crjax.core.attribution.users_method import UsersMethod
from crjax.core.curves import intervals
from crjax.core.curves.combinations import read_columns
from crjax.core.curves.marginal import Population
from crjax.core.errors import DataError, collected_warnings, warn
from crjax.core.estimates import Estimate, Variance
from crjax.core.model import OF_ALL_CAUSES, Offers, Profile
from crjax.estimators.kinds import ALL_CAUSES, ModelKind
from crjax.estimators.methods import checked_masking, method_name, without_dropped
from crjax.files.cells import as_list, choices
from crjax.results.repeated_warnings import shared_warnings
from crjax.results.samples import as_function, as_sample, cross_fitted_options, numbered, pieces_of, unlabelled
from crjax.runtime.curves import curves
from crjax.runtime.padding import replace_parts
from crjax.runtime.plans import in_one_pass
from crjax.runtime.profiles import in_blocks
from crjax.runtime.programs import to_numpy
from crjax.runtime.route import covariance_by_other_study, statistics
from crjax.runtime.settings import own_settings
from crjax.runtime.solved import Solved
from crjax.runtime.threads import together
from crjax.tables import Prepared
from crjax.tables.clock import as_times
from crjax.tables.cross_fitting import cross_fitted, learners_of
from crjax.tables.profiles import names_a_column

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Analysis:
    """A solved model, with the table that it came from. Its methods run under crjax's own JAX settings."""

    kind: ModelKind
    data: Prepared
    method: str
    masking: Masking | None  # if the method uses one
    by: tuple[str, ...]  # the columns whose groups are fitted separately
    solved: Solved
    variance: Variance
    own_method: Attribution | None  # the method, if it is the user's own
    rows: np.ndarray | None  # if periods cut the table's rows into pieces, the row that each piece comes from

    @classmethod
    def solve(
        cls,
        kind: ModelKind,
        data: Prepared,
        *,
        method: str | Attribution,
        masking: Masking | None,
        by: tuple[str, ...],
        variance_options: dict[str, Any],
        model_options: dict[str, Any],
    ) -> "Analysis":
        """Fit the model.

        `variance_options` holds the variance's keywords, for `small_samples.for_table`. `model_options` go to the
        model's `build`.
        """
        options: dict[str, Any] = {
            "masking": masking and unlabelled(masking, data),
            "missing_model": as_function(data.missing_design),
            "cause_model": as_function(data.cause_design),
        }
        options |= learners_of(data)
        own_method = method if isinstance(method, Attribution) else None
        with own_settings():
            pieces = pieces_of(data, failures_stay=kind.failures_stay)
            sample = as_sample(data, pieces)
            if isinstance(method, Attribution):
                method = UsersMethod.of(method).for_table(
                    sample, len(data._rows.frame), data._rows.positions, pieces and pieces.row
                )
            if (misclassification := numbered(data, len(sample.time))) is not None:
                options["misclassification"] = as_confusion(misclassification, sample)
            choose = kind.choose_method or (lambda sample, options: method_name(sample, kind.module.METHODS, options))
            name = choose(sample, options | {"method": method})
            if learners := learners_of(data):
                data = cross_fitted(data, variance_options.get("seed", 0))
                options |= dict.fromkeys(learners) | cross_fitted_options(data, len(sample.time))
            options["method"] = method if own_method is not None else None if name == "likelihood" else name
            keywords = {keyword: value for keyword, value in options.items() if value is not None}
            model = kind.module.build(sample, **keywords, **model_options)
            sample = without_dropped(model, sample)
            variance = small_samples.for_table(model, sample, **variance_options)
            if not data.is_open.any() and not (name == "impute" and data.has_wrong_labels):
                # With nothing missing, π is 1 and the working models have no effect: do not compile or fit them.
                model = replace_parts(model, Modelled, lambda _: CompleteCase())
            solved = Solved.of(model, sample, once=variance.kind != "bootstrap", floored=variance.floored)
        assumes_masking = name in ("masked", "gls", "impute", "likelihood") and data.resolved is None
        used_masking = checked_masking(masking) if assumes_masking else None
        return cls(kind, data, name, used_masking, by, solved, variance, own_method, pieces and pieces.row)

    @property
    def own_method_description(self) -> tuple[str, str] | None:
        """The name of the user's own method and what it assumes, or None for a built-in method."""
        return None if self.own_method is None else (type(self.own_method).__name__, str(self.own_method.assumes))

    @property
    def method_of_shares(self) -> str:
        """The method that shares failures among causes as this fit does, for use without a model for the hazards."""
        return {"gls": "masked", "likelihood": "impute"}.get(self.method, self.method)

    @property
    def variance_options(self) -> dict[str, Any]:
        """The keywords that give another analysis this kind of variance; none for the rule's or a model-based one."""
        policy = self.variance
        if policy.adaptive or policy.kind == "model":
            return {}
        return {
            "variance": policy.kind,
            "seed": policy.seed,
            "resamples": policy.resamples if policy.kind == "bootstrap" else None,
        }

    @property
    def offers(self) -> Offers:
        return self.solved.model.offers

    @property
    def tables(self) -> tuple["Analysis", ...]:
        """The analysis of each completed table, if this one pools several; and otherwise itself alone."""
        return (self,)

    def over_tables(self, result: Callable[["Analysis"], T]) -> list[T]:
        """`result` of each of the `tables`. A warning that several of them raise is given once."""
        if len(self.tables) == 1:
            return [result(self)]
        with collected_warnings() as raised:
            first = result(self.tables[0])  # the first table goes alone, to compile what the others need
            others = together(self.solved.sample, [partial(result, table) for table in self.tables[1:]])
        for message in shared_warnings([raised]):
            warn(message)
        return [first, *others]

    def require_one_table(self, what: str) -> None:
        """Refuse a result that has no pooled form."""
        if len(self.tables) > 1:
            raise DataError(
                f"{what} cannot be pooled over imputations, as each completed table has its own. Fit one or two of the "
                "tables from crjax.imputed_tables, and look at theirs."
            )

    def call(self, function: Callable[..., Any], *arguments: Any, tabulated: bool = False) -> Any:
        """Run `function(model, sample, solution, *arguments)` as a program, and return NumPy arrays.

        With `tabulated` it runs on `Solved.tabulated`, whose programs all methods share.
        """
        with own_settings():
            return to_numpy((self.solved.tabulated if tabulated else self.solved).run(function, *arguments))

    def request(
        self,
        kind: str,
        *,
        band: bool = False,
        band_range: Any = None,
        bandwidth: Any = None,
        given: Any = None,
        scale: str = "difference",
        combine: Any = None,
        without: Any = None,
        **options: Any,
    ) -> intervals.Request:
        """A checked request for a curve, from the keywords of `Fit.predict`."""
        unit = self.data.clock.unit
        if band_range is not None:
            band_range = tuple(self.data.tied(as_times(band_range, "band_range", unit)).tolist())
        if bandwidth is not None:
            if np.ndim(bandwidth):
                raise DataError(f"bandwidth must be one length of time, not {bandwidth!r}.")
            bandwidth = as_times(bandwidth, "bandwidth", unit).item()
        if given is not None:
            if np.ndim(given) or names_a_column(given):
                raise DataError(
                    f"given must be one time that the subjects have survived, not {given!r}. A column of the new data "
                    "serves for predict, contrast, quantile, forecast and their tables."
                )
            options["given"] = self.data.tied(self.data.read_times(given, "given")).item()
        if not isinstance(scale, str) or scale not in ("difference", "ratio"):
            raise DataError(f"scale must be 'difference' or 'ratio', not {scale!r}.")
        options["ratio"] = scale == "ratio"
        named = {str(name): members for name, members in combine.items()} if isinstance(combine, Mapping) else combine
        columns, options["removed"] = read_columns(kind, named, without, self.data.causes, self.data.cause_index)
        if columns is not None:
            options |= {"columns": tuple(columns.values()), "names": tuple(columns)}
        request = intervals.Request(
            self.variance, kind=kind, band=bool(band), band_range=band_range, bandwidth=bandwidth, **options
        ).checked()
        return replace(request, widening=small_samples.widening(request.level, self.variance.df))

    def columns(self, request: intervals.Request, causes: Any = None) -> dict[int, str]:
        """The indices and the names of a curve's columns: all of them, or those of some `causes`."""
        if request.kind in OF_ALL_CAUSES:
            if causes is not None:
                raise DataError("Survival is from all causes together. Leave out causes, or ask for 'net_survival'.")
            return {0: ALL_CAUSES}
        if (names := request.names) is None:
            return {j: self.data.causes[j] for j in self.data.cause_indices(causes)}
        chosen = names if causes is None else [str(cause) for cause in as_list(causes)]
        if unknown := [name for name in chosen if name not in names]:
            option = "combine" if request.removed is None else "without"
            raise DataError(f"With {option} there is no cause {unknown[0]!r}. {choices(unknown[0], names, 'causes')}")
        return {names.index(name): name for name in chosen}

    def statistics(
        self, function: Callable[..., Any], *arguments: Any, **options: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, (lines, p), of a `Statistic` such as a test's scores, and the covariance matrix of each line."""
        with own_settings():
            return statistics(self.solved, self.variance, function, *arguments, **options)

    def covariance_by_other_study(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The part of the covariances of `statistics` that comes from an estimated misclassification, or else 0."""
        with own_settings():
            return covariance_by_other_study(self.solved, function, *arguments)

    def estimate(self) -> Estimate:
        """The coefficients and their covariance."""
        with own_settings():
            return self.solved.estimate(self.variance)

    def influence(self) -> np.ndarray:
        """Each parameter's derivative in the weight of each of the table's rows."""
        self.require_one_table("The influence of a row")
        with own_settings():
            return self.by_row(self.solved.influence())

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values in the order of the sample's input, summed over the pieces of each of the table's rows."""
        count = len(self.data.time)
        if self.rows is None:
            return values[:count]
        sums = values[:count].copy()
        np.add.at(sums, self.rows[count:], values[count : len(self.rows)])
        return sums

    def curves(
        self,
        request: intervals.Request,
        times: np.ndarray,
        profile: Profile,
        reference: Any = None,
        *,
        with_se: bool = True,
    ) -> dict[str, np.ndarray]:
        """The columns of a prediction, or of its contrast with `reference`, each (times, causes)."""
        with own_settings():
            return curves(self.solved, request, self.data.tied(times), profile, reference, with_se=with_se)

    def in_blocks(
        self,
        request: intervals.Request,
        times: np.ndarray,
        profiles: Sequence[Profile],
        references: Any,
        *,
        with_se: bool,
    ) -> Iterator[tuple[Any, dict[str, np.ndarray]]]:
        """For each block of many profiles, their indices and their `curves`, each (profiles, times, causes)."""
        return in_blocks(self.solved, request, self.data.tied(times), profiles, references, with_se=with_se)

    def se_in_one_pass(self, request: intervals.Request, profiles: Sequence[Profile]) -> bool:
        """Whether standard errors at many times cost little more than at one.

        For the bootstrap they do, since its cost is in the refits, unless a curve is marginal.
        """
        if request.variance.kind == "bootstrap":
            return not any(isinstance(profile, Population) for profile in profiles)
        return all(in_one_pass(self.solved, request.kind, profile) for profile in (profiles[0], profiles[-1]))

    def with_dropped(self) -> "Analysis":
        """The same estimates, from a sample in which the subjects whom `cc` drops keep their covariates."""
        if self.data.kept.all():
            return self
        with own_settings():
            pieces = pieces_of(self.data, failures_stay=self.kind.failures_stay)
            return replace(self, solved=Solved.of(self.solved.model, as_sample(self.data, pieces)))

    def tilted(self, tilt: np.ndarray) -> "Analysis":
        """The analysis fitted again with `tilt` added to the cause model's logits, for failures of unknown cause.

        The tilt has a value for each cause, either for all rows at once or for each row.
        """

        def tilted(part: Any) -> Any:
            """An attribution that already has a tilt for each row keeps that shape, so that its programs are reused."""
            return replace(part, tilt=tilt if np.ndim(part.tilt) < 2 else np.zeros_like(part.tilt) + tilt)

        model = replace_parts(self.solved.model, Modelled, tilted)
        with own_settings():
            return replace(self, solved=self.solved.with_model(model))

"""A request for curves, and their limits once their standard errors are known."""

from statistics import NormalDist
from typing import Any

from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import is_traced, pytree, standard_error, static
from crjax.core.curves.combinations import Columns
from crjax.core.curves.limits import Limits
from crjax.core.errors import DataError
from crjax.core.estimates import Variance, check_seed
from crjax.core.model import KINDS, OF_ALL_CAUSES
from crjax.core.numerics.sorting import namespace

COLUMNS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")


@pytree
class Curves:
    """Curves at the requested times. Each array is (times, m), or (times, 1) for survival.

    Attributes:
        estimate: the curve, which is NaN where the data say nothing.
        se: the standard error of the raw curve, before it is made monotone.
        lower, upper: pointwise confidence limits.
        band_lower, band_upper: limits that hold over the whole range at once, for each cause; NaN outside the range,
            and None unless a band was asked for.
        ok: whether `status` is `Status.OK`.
        status: a `crjax.Status` code, which says how the fit ended.
        level: the confidence level of the limits, or None if it was traced.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, 0, 1], n_causes=2)
        >>> curves = crjax.estimators.nonparametric.curves(sample, None, [2])
        >>> isinstance(curves, crjax.Curves), curves.estimate.round(2).tolist()
        (True, [[0.25, 0.25]])
    """

    estimate: Float[Array, "t c"]
    se: Float[Array, "t c"]
    lower: Float[Array, "t c"]
    upper: Float[Array, "t c"]
    band_lower: Float[Array, "t c"] | None
    band_upper: Float[Array, "t c"] | None
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    level: float | None = static(None)


@pytree
class Request:
    """Which curve is wanted, and how its uncertainty is to be shown."""

    variance: Variance
    level: Any = 0.95
    band_range: Any = None
    bandwidth: Any = None  # for smoothing a hazard over time
    seed: Any = 0  # of a band's draws
    widening: Any = 1.0  # the factor that turns the normal quantile into that of a t distribution
    kind: str = static("incidence")
    monotone: bool | str = static(True)
    band: bool = static(False)
    ratio: bool = static(False)  # whether a contrast is a ratio, and not a difference
    given: Any = None  # a time to which the subjects have survived
    removed: Any = None  # (m,) booleans: the causes whose hazards are taken to be 0
    columns: Columns | None = static(None)  # the causes in each column, if any are combined or removed
    names: tuple[str, ...] | None = static(None)  # the names of those columns, for a table

    @property
    def known_level(self) -> float | None:
        """The level, unless a transformation hides it."""
        return None if is_traced(self.level) else float(self.level)

    @property
    def overlaps(self) -> bool:
        """Whether some cause is in two columns."""
        members = [cause for column in self.columns or () for cause in column]
        return len(set(members)) < len(members)

    def checked(self) -> "Request":
        """This request, or a `DataError` if it makes no sense."""
        if self.kind not in KINDS:
            raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {self.kind!r}.")
        if self.monotone not in (True, False, "isotonic"):
            raise DataError(f"monotone must be True, False or 'isotonic', not {self.monotone!r}.")
        check_level(self.level)
        check_seed(self.seed)
        if self.bandwidth is not None and self.kind != "hazard":
            raise DataError("bandwidth smooths a hazard, and has no effect on other kinds of curve. Leave it out.")
        if self.bandwidth is not None and not is_traced(self.bandwidth) and not 0 < self.bandwidth < float("inf"):
            raise DataError(f"bandwidth must be a positive length of time, not {self.bandwidth!r}.")
        if self.given is not None and not is_traced(self.given) and not 0 <= self.given < float("inf"):
            raise DataError(f"given must be a time that the subjects have survived, not {self.given!r}.")
        if self.given is not None and self.kind == "hazard":
            raise DataError("A hazard is already conditional on survival to its own time. Leave out given.")
        if self.columns is not None and self.kind in OF_ALL_CAUSES:
            raise DataError("Survival is from all causes together. Leave out combine, or ask for 'net_survival'.")
        if self.band_range is not None:
            if not self.band:
                raise DataError("band_range has no effect without band=True.")
            if len(self.band_range) != 2 or not (is_traced(self.band_range) or self.band_range[0] < self.band_range[1]):
                raise DataError(f"band_range must be a first time and a later last one, not {self.band_range!r}.")
        return self


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    if not is_traced(level) and not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def with_limits(
    request: Request, estimate: Any, variance: Any, band: Any, limits: Limits, known: Any
) -> dict[str, Any]:
    """The arrays of `Curves`, by name.

    `band` holds the critical values and whether each time is in the band's range, or is None. `known` marks where the
    data bear on the standard error. Elsewhere an estimate has no standard error and no limits.
    """
    xp = namespace(request.level, estimate, variance, band, known)
    defined = ~xp.isnan(estimate)
    centre = xp.where(defined, estimate, 0)
    se = xp.where(defined, standard_error(variance), 0)
    tail = (1 + request.level) / 2
    normal = ndtri(tail).astype(se.dtype) if is_traced(tail) else NormalDist().inv_cdf(float(tail))
    lower, upper = limits(centre, se, normal * request.widening, False)
    defined = defined & known
    columns = [estimate, *(xp.where(defined, values, xp.nan) for values in (se, lower, upper))]
    if band is not None:
        critical, inside = band
        below, above = limits(centre, se, xp.maximum(critical, normal) * request.widening, True)
        # A band is on another scale than the pointwise limits, and must never be narrower than they are.
        band_limits = xp.minimum(below, lower), xp.maximum(above, upper)
        columns += [xp.where(defined & inside[:, None], limit, xp.nan) for limit in band_limits]
    return dict(zip(COLUMNS, columns, strict=False))

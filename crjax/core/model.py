"""What a hazard model must provide for the rest of `crjax.core` to give it standard errors, intervals and bands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import along_rows, bounded_exp, pytree, static
from crjax.core.sample import Sample
from crjax.core.variance import weight_jacobian

T = TypeVar("T")

INTEGRALS = ("time_lost", "restricted_mean")  # the integrals over time of incidence and of survival
KINDS = ("incidence", "survival", "cumulative_hazard", "net_survival", "hazard", *INTEGRALS)
OF_ALL_CAUSES = ("survival", "restricted_mean")  # the kinds that have a single column


def is_small(sample: Sample) -> bool:
    """Whether compiling for this sample takes far longer than running, so that programs should be short, not quick."""
    return len(sample.time) <= 7000


class Solution(NamedTuple):
    """What a solver found, and how it ended. A model's `state` is a named tuple with its `Parameters` as `fitted`."""

    state: Any
    status: Int[Array, ""]
    diagnostics: dict[str, Array]


class Parameters(NamedTuple):
    """All that a model estimates, other than its baseline hazards."""

    working: Any = ()  # a tree of the working models' parameters
    # A vector of the hazards' coefficients, in the units in which the model is solved.
    coef: Any = np.zeros(0, np.float32)


@pytree
class Variables:
    """What every result is a smooth function of: the parameters and the case weights.

    A result's derivative in the weights, with the parameters held fixed, is the "own part" of its influence.
    """

    parameters: Parameters
    weights: Float[Array, " n"]
    few_at_risk: Float[Array, " points"] | None = None  # the factor Y/(Y − 1) on the own part, at each point
    refitted: bool = static(False)  # whether these are a refit's values, and not the fit's being differentiated

    @classmethod
    def fitted(cls, sample: Sample, state: Any) -> "Variables":
        """The variables at the fit."""
        return cls(state.fitted, sample.weights)

    def by_point(self, sample: Sample, of_weights: Callable[[Array], T]) -> T:
        """`of_weights(self.weights)`, with its change from the fit scaled by `few_at_risk`.

        `of_weights` gives arrays over the timeline's points. At the fit the scaling changes their derivatives alone.
        """
        if (factor := self.few_at_risk) is None:
            return of_weights(self.weights)
        both = of_weights(sample.weights), of_weights(self.weights)
        return jax.tree.map(lambda fitted, current: fitted + along_rows(factor, current) * (current - fitted), *both)


OfVariables = Callable[[Variables], Array]


class Profile(NamedTuple):
    """The subject that a curve is for. Row r of `covariates` is in force on (starts[r], starts[r + 1]]."""

    covariates: Float[Any, "s k"]
    starts: Any = None  # None for covariates that never change, with s = 1
    stratum: Any = 0
    given: Any = None  # a time that the subject is known to have survived: only the hazards after it count
    removed: Any = None  # (m,) booleans: the causes whose hazards are taken to be 0


class Linearised(NamedTuple):
    """Every row's influence on a curve at some times, in a form that takes no array of rows × times.

    At time t, the influence is `loading[t]` × the row's state + `jacobian[t]` × the row's influence on the parameters.
    The state has two parts. Its o first columns are the sum of `settled` over the row's own points (its entry and its
    exit) up to t. Its d last columns are the row's `features` if it is at risk at t, and otherwise 0.
    """

    value: Float[Array, "t c"]
    settled: Float[Array, "points o"]
    features: Float[Array, "n d"]
    loading: Float[Array, "t c o+d"]
    jacobian: Float[Array, "t c q"]  # the derivative in the flattened `Parameters`
    local: Float[Array, "q n"] | None = None  # the influence on the parameters, if they belong to this curve alone


class RelativeRisk(NamedTuple):
    """exp(βⱼᵀ(z − centre) + offsetⱼ) for each cause j, kept finite for covariates z far outside the data."""

    centre: Float[Array, " k"]
    coef: Float[Array, "m k"]
    offset: Float[Array, " m"]

    def of(self, covariates: Float[Array, "rows k"]) -> Float[Array, "rows m"]:
        return bounded_exp((covariates - self.centre) @ self.coef.T + self.offset)


class Edges(NamedTuple):
    """What a curve's limits need at its start and its end, where its standard error says too little.

    docs/intervals.md explains their use, under "Limits of curves".

    Attributes:
        own_step: about how far one more known failure by each time would move the curve.
        average_step: the same step for a subject of average risk, in place of the profile's own.
        size: once survival is 0, the size of a binomial sample that would say as much if all of it failed; else 0.
        doubt: the standard error from jumps at which everyone at risk fails, which leave no residual.
    """

    own_step: Float[Array, "t c"]
    average_step: Float[Array, "t c"]
    size: Float[Array, "t c"]
    doubt: Float[Array, "t c"]


class Curve:
    """One kind of curve for one profile: a column for each cause, or a single column for survival."""

    sample: Sample
    fitted: Variables
    rows: Bool[Array, " n"]  # the rows whose failure times set the default range of a band
    product = False  # whether a jump ΔΛ multiplies survival by 1 − ΔΛ, and not by exp(−ΔΛ)

    def at(self, times: Float[Array, " t"]) -> OfVariables:
        """The raw curve, (t, c), as a function of the `Variables`. It is not made monotone, and is always finite.

        Work that does not depend on the variables is done once, in this call.
        """
        raise NotImplementedError

    def estimate(self, times: Float[Array, " t"], monotone: bool | str) -> Float[Array, "t c"]:
        """The curve as the user sees it: made monotone if asked, and NaN where the data say nothing."""
        raise NotImplementedError

    def linearised(self, times: Float[Array, " t"], few_at_risk: Float[Array, " points"] | None) -> Linearised:
        """Every row's influence on the raw curve. Only models that offer `one_pass` have this method."""
        raise NotImplementedError

    def edges(self, times: Float[Array, " t"], alike: Bool[Array, "n m"] | None = None) -> Edges:
        """The `Edges` at each time. A cause's average risk is that of the rows marked `alike`, by default all rows."""
        return Edges(*[jnp.zeros((len(times), 1), times.dtype)] * 4)

    def without(self, removed: Bool[Array, " m"]) -> "Curve":
        """The curve if the `removed` causes' hazards were 0, and the others' stayed as they are."""
        raise NotImplementedError

    def on_grid(self) -> Any:
        """The same curve as a `GridCurve` of the fit's `Variables`. A parametric family's curves lack this method."""
        raise NotImplementedError


@dataclass(frozen=True)
class Offers:
    """What a model can do. The layers above tell one model from another by this record alone.

    Attributes:
        variances: its kinds of variance besides the jackknife and the bootstrap, with the default first.
        bootstrap: whether it may be bootstrapped. That understates the variance of parameters held within bounds.
        closed_form: whether deleting a unit moves its coefficients by little more than that unit's influence.
        between_failures: what its curves do between failure times, given covariates.
        product_limit: whether survival is 0 once a whole risk set fails.
        subdistribution: whether each cause's incidence is a model of its own, with no cause-specific hazards behind it.
        separable: whether all of a stratum's profiles share a baseline, which `Model.separable` gives.
        proportional: whether its hazards are that baseline times a relative risk.
        smooths: whether its curves come from the rows near a profile. If so, it has `Model.enough_data`.
        trends: whether it has `Model.loss_in_time` and `Model.deviations`, to test its effects for change over time.
        likelihood: what it maximises: no likelihood (""), a "true" one, or one "of shares", which is a true likelihood
            only if every cause is known.
        one_pass: whether its curves have `Curve.linearised`, which gives standard errors at all times in one pass.
        only_shares: whether its results use its attribution through the shares alone, which may then be `Tabulated`.
        pads_terms: whether it leaves out the covariates that `Sample.terms` marks as padding.
    """

    variances: tuple[str, ...] = ("robust",)
    bootstrap: bool = True
    closed_form: bool = False
    between_failures: Literal["level", "drifts", "smooth"] = "level"
    product_limit: bool = False
    subdistribution: bool = False
    separable: bool = False
    proportional: bool = False
    smooths: bool = False
    trends: bool = False
    likelihood: Literal["", "of shares", "true"] = ""
    one_pass: bool = False
    only_shares: bool = False
    pads_terms: bool = False

    @property
    def family(self) -> bool:
        """Whether the hazards belong to a parametric family, and so have parameters even without covariates."""
        return self.between_failures == "smooth"


class Model:
    """A hazard model with its options. Subclasses are pytrees, so that they can be arguments of compiled functions.

    `solve` does all the iteration. `working` and `coefficients` are then evaluated only at the sample's own weights, or
    within `solver.solving_again`. But they must have the right derivatives in the weights, from which all robust
    inference comes.
    """

    offers = Offers()

    def shape(self, sample: Sample) -> tuple[int, ...]:
        """The shape of `Estimate.coef`."""
        return sample.n_causes, sample.covariates.shape[1]

    def ancillary_size(self, sample: Sample) -> int:
        """How many of the coefficients are not effects of covariates."""
        return 0

    def solve(self, sample: Sample) -> Solution:
        """Fit the model.

        With the status `INFINITE_COEFFICIENT`, the diagnostics hold `infinite` (each parameter's sign if it
        diverges, else 0) and `undefined` (which have no value), and all other parameters are kept.
        """
        raise NotImplementedError

    def working(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Any:
        """`Parameters.working`, as a function of the case weights."""
        return ()

    def coefficients(self, sample: Sample, state: Any, working: Any, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """`Parameters.coef`, as a function of the working models' parameters and the case weights."""
        return jnp.zeros(0, weights.dtype)

    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Parameters:
        """All the `Parameters`, as a function of the case weights."""
        working = self.working(sample, state, weights)
        return Parameters(working, self.coefficients(sample, state, working, weights))

    def local_size(self, state: Any) -> int:
        """How many parameters belong to one curve alone, and not to the fit."""
        return 0

    def reported(self, state: Any, coef: Float[Array, " p"]) -> Float[Array, " p"]:
        """The coefficients in the user's units: the flattened effects, and then any others."""
        return coef

    def unreported(self, state: Any, step: Float[Array, " p"]) -> Float[Array, " p"]:
        """Convert a small step in the `reported` coefficients into the step in `Parameters.coef` that causes it."""
        return step

    def influence(self, sample: Sample, state: Any) -> Float[Array, "p n"]:
        """The derivative of `Parameters.coef` in each row's case weight."""
        return weight_jacobian(lambda weights: self.parameters(sample, state, weights).coef, sample)

    def by_other_study(self, sample: Sample, state: Any) -> Float[Array, "free p"] | None:
        """The reported coefficients' derivatives in the sampling error of an estimated misclassification.

        There is one for each component of `Confusion.sampling_error`. None means that the model has no shortcut to
        them, so that autodiff is used.
        """
        return None

    def at(self, sample: Sample, values: Float[Array, " p"]) -> Solution:
        """What `solve` would give if these were the `reported` coefficients: enough for a likelihood and for curves."""
        raise NotImplementedError

    def log_likelihood(self, sample: Sample, state: Any, coef: Float[Array, " p"]) -> Float[Array, ""]:
        """The log likelihood that `Parameters.coef` maximises, if the model has one."""
        raise NotImplementedError

    def model_covariance(self, sample: Sample, state: Any) -> Float[Array, "p p"]:
        """The model-based covariance of the reported coefficients, if the model has one."""
        raise NotImplementedError

    def least_covariances(self, sample: Sample, state: Any) -> Float[Array, "floors p p"]:
        """The floors, stacked, below which the covariance of effects that rest on few failures may not fall."""
        return self.model_covariance(sample, state)[None]

    def unsettled(self, state: Any) -> Float[Array, "2 p"] | None:
        """Two steps in `Parameters.coef` that leave the likelihood as it is: towards infinity, and along a flat ridge.

        None if the likelihood always has a maximum, or if the model's curves handle an infinite coefficient themselves.
        """
        return None

    def curve(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Array | None) -> Curve:
        """One of the `KINDS` of curve. `bandwidth` is for smoothing a hazard over time."""
        raise NotImplementedError

    def separable(self, sample: Sample, state: Any, profile: Profile, kind: str) -> Any:
        """The profile's stratum as a `Separable`, which speeds many subjects' curves; or None if it is not one."""
        return None

    def curve_of(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Array | None) -> Curve:
        """`curve`, without the causes that the profile has `removed`."""
        curve = self.curve(sample, state, profile, kind, bandwidth)
        return curve if profile.removed is None else curve.without(profile.removed)

    def separable_of(self, sample: Sample, state: Any, profile: Profile, kind: str) -> Any:
        """`separable`, without the causes that the profile has `removed`."""
        parts = self.separable(sample, state, profile, kind)
        return parts if parts is None or profile.removed is None else parts.without(profile.removed)

    def cumulative_for(self, state: Any, coef: Array, covariates: Float[Array, "u k"]) -> Callable[[Array], Array]:
        """For a parametric family, a function from a time for each of u profiles to (m, u) cumulative hazards."""
        raise NotImplementedError

    def enough_data(self, sample: Sample, profile: Profile) -> Bool[Array, ""]:
        """Whether there are enough data near a profile to give it curves. Only a model that `smooths` needs this."""
        raise NotImplementedError

    def shares(self, sample: Sample, state: Any, at: Variables) -> Any:
        """The `Shares` times the case weights, wJ and wr, if the model takes shares."""
        raise NotImplementedError

    def loss_in_time(
        self, sample: Sample, state: Any, at: Variables, in_time: Float[Array, "points #c"]
    ) -> Callable[[Float[Array, "c k"]], Array]:
        """The loss that the coefficients minimise, with each of the timeline's points weighted by `in_time`."""
        raise NotImplementedError

    def deviations(self, sample: Sample, state: Any) -> Float[Array, "n #c k"]:
        """Each row's covariates minus their mean in the risk set at its exit."""
        raise NotImplementedError

    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """1/π on the failures of known cause, if the method estimates π."""
        raise NotImplementedError

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Float[Array, "n m"], Float[Array, " n"], Array]:
        """Each row's shares J, its risk-set factor r, and its cumulative hazards (n × m) over its own follow-up."""
        raise NotImplementedError

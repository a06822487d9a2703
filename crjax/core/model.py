"""What a hazard model must provide for the rest of `crjax.core` to give it errors, intervals and bands."""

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

INTEGRALS = ("time_lost", "restricted_mean")  # of incidence and of survival, over time
KINDS = ("incidence", "survival", "cumulative_hazard", "net_survival", "hazard", *INTEGRALS)
OF_ALL_CAUSES = ("survival", "restricted_mean")  # the kinds that have a single column


def is_small(sample: Sample) -> bool:
    """Whether compiling for this sample takes far longer than running, so that programs should be short, not quick."""
    return len(sample.time) <= 7000


class Solution(NamedTuple):
    """Everything that took iteration to find. A model's `state` is a named tuple with its `fitted` `Parameters`."""

    state: Any
    status: Int[Array, ""]
    diagnostics: dict[str, Array]


class Parameters(NamedTuple):
    """All that a model estimates, other than its baseline hazards."""

    working: Any = ()  # a tree: those of the working models
    coef: Any = np.zeros(0, np.float32)  # a vector: those of the hazards, in the units in which the model is solved


@pytree
class Variables:
    """What every result is a smooth function of. Its derivative in the weights alone is its influence's own part."""

    parameters: Parameters
    weights: Float[Array, " n"]
    few_at_risk: Float[Array, " points"] | None = None  # a factor for that own part at each of the timeline's points
    refitted: bool = static(False)  # whether they are away from the fit, and not only being differentiated at it

    @classmethod
    def fitted(cls, sample: Sample, state: Any) -> "Variables":
        return cls(state.fitted, sample.weights)

    def by_point(self, sample: Sample, of_weights: Callable[[Array], T]) -> T:
        """Some arrays over the timeline's points at these weights, with their changes scaled where few are at risk."""
        if (factor := self.few_at_risk) is None:
            return of_weights(self.weights)
        both = of_weights(sample.weights), of_weights(self.weights)
        return jax.tree.map(lambda fitted, moved: fitted + along_rows(factor, moved) * (moved - fitted), *both)


OfVariables = Callable[[Variables], Array]


class Profile(NamedTuple):
    """Whom a curve is for. Row r of `covariates` is in force on (starts[r], starts[r + 1]]."""

    covariates: Float[Any, "s k"]
    starts: Any = None  # None for covariates that never change, with s = 1
    stratum: Any = 0
    given: Any = None  # a time that the subject is known to have survived: only the hazards after it count
    removed: Any = None  # (m,) booleans: the causes whose hazards are taken to be 0


class Linearised(NamedTuple):
    """Every row's influence on a curve at some times: `loading` × its state + `jacobian` × its influence on parameters.

    A row's state is the sum of `settled` over those of its own points that have gone by, and then its `features` if it
    is at risk, or else zeros.
    """

    value: Float[Array, "t c"]
    settled: Float[Array, "points o"]
    features: Float[Array, "n d"]
    loading: Float[Array, "t c o+d"]
    jacobian: Float[Array, "t c q"]  # in the flattened `Parameters`
    local: Float[Array, "q n"] | None = None  # the influence on those, if they are this curve's and not the fit's


class RelativeRisk(NamedTuple):
    """exp(βⱼᵀ(z − centre) + offset), kept finite for a profile far outside the data."""

    centre: Float[Array, " k"]
    coef: Float[Array, "m k"]
    offset: Float[Array, " m"]

    def of(self, covariates: Float[Array, "rows k"]) -> Float[Array, "rows m"]:
        return bounded_exp((covariates - self.centre) @ self.coef.T + self.offset)


class Edges(NamedTuple):
    """What a curve's limits need at its start and its end, where its standard error says too little."""

    own_step: Float[Array, "t c"]  # about how far one more known failure by each time would move it
    average_step: Float[Array, "t c"]  # the same at the average risk, in place of the profile's own
    size: Float[Array, "t c"]  # once survival is 0: that of a sample which, by all failing, would say as much; else 0
    doubt: Float[Array, "t c"]  # the standard error of jumps at which everyone at risk fails, which leave no residual


class Curve:
    """One kind of curve for one profile: a column for each cause, or a single column for survival."""

    sample: Sample
    fitted: Variables
    rows: Bool[Array, " n"]  # the rows whose failure times set the default range of a band
    product = False  # see `Accumulation`

    def at(self, times: Float[Array, " t"]) -> OfVariables:
        """The raw curve, (t, c), which is finite at all times. Work that all variables share is done here, once."""
        raise NotImplementedError

    def report(self, times: Float[Array, " t"], monotone: bool | str) -> Float[Array, "t c"]:
        """The curve as the user sees it: made monotone if asked, and NaN where the data say nothing."""
        raise NotImplementedError

    def linearised(self, times: Float[Array, " t"], few_at_risk: Float[Array, " points"] | None) -> Linearised:
        """The derivatives of `at`, if the model offers them in `one_pass`."""
        raise NotImplementedError

    def edges(self, times: Float[Array, " t"], alike: Bool[Array, "n m"] | None = None) -> Edges:
        """Those at each time. Each cause's average risk is that of the rows `alike`, and by default of all."""
        return Edges(*[jnp.zeros((len(times), 1), times.dtype)] * 4)

    def without(self, removed: Bool[Array, " m"]) -> "Curve":
        """The curve if those causes' hazards were 0, and the others' stayed as they are."""
        raise NotImplementedError

    def on_grid(self) -> Any:
        """The same curve as a `GridCurve` of the fit's `Variables`, unless its hazards are a family's."""
        raise NotImplementedError


@dataclass(frozen=True)
class Offers:
    """All that the layers above may ask about a model. None of them knows one model from another in any other way."""

    variances: tuple[str, ...] = ("robust",)  # besides the jackknife and the bootstrap, with the default first
    bootstrap: bool = True  # which would understate the errors of parameters that are held within bounds
    closed_form: bool = False  # a deletion moves its coefficients by little more than their derivative
    between_failures: Literal["level", "drifts", "smooth"] = "level"  # what its curves do there, given covariates
    product_limit: bool = False  # survival is 0 once a whole risk set fails
    subdistribution: bool = False  # each cause's incidence is a model of its own, with no hazards behind it
    separable: bool = False  # all of a stratum's profiles share a baseline, which `Model.separable` gives
    proportional: bool = False  # its hazards are that baseline times a relative risk
    smooths: bool = False  # its curves come from the rows near a profile, of which it says if there are `enough_data`
    trends: bool = False  # it has `loss_in_time` and `deviations`, to test its effects for change over time
    likelihood: Literal["", "of shares", "true"] = ""  # what it maximises; that of shares is true if all are known
    one_pass: bool = False  # its curves are `linearised`
    only_shares: bool = False  # its results see its `attribution` through the shares alone, which may be `Tabulated`
    pads_terms: bool = False  # it leaves out the covariates that `Sample.terms` marks as padding

    @property
    def family(self) -> bool:
        """Whether its hazards are a family of functions of time, which have parameters even without covariates."""
        return self.between_failures == "smooth"


class Model:
    """A hazard model with its options. Subclasses are pytrees, so that they can be arguments of compiled functions.

    `solve` does all the iteration. `working` and `coefficients` are then evaluated only at the sample's own weights, or
    within `solver.solving_again`, but must have the right derivatives in them: all robust inference comes from those.
    """

    offers = Offers()

    def shape(self, sample: Sample) -> tuple[int, ...]:
        """The shape of `Estimate.coef`."""
        return sample.n_causes, sample.covariates.shape[1]

    def ancillary_size(self, sample: Sample) -> int:
        """How many of its coefficients are not effects."""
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
        """`Parameters.coef`, as a function of those and the case weights."""
        return jnp.zeros(0, weights.dtype)

    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Parameters:
        """Both, as a function of the case weights."""
        working = self.working(sample, state, weights)
        return Parameters(working, self.coefficients(sample, state, working, weights))

    def local_size(self, state: Any) -> int:
        """How many parameters a curve has that are its own, and not the fit's."""
        return 0

    def reported(self, state: Any, coef: Float[Array, " p"]) -> Float[Array, " p"]:
        """The coefficients in the user's units: the flattened effects, and then any others."""
        return coef

    def unreported(self, state: Any, step: Float[Array, " p"]) -> Float[Array, " p"]:
        """The small step in the fitted `Parameters.coef` that makes this one in the `reported` coefficients."""
        return step

    def influence(self, sample: Sample, state: Any) -> Float[Array, "p n"]:
        """The derivative of `Parameters.coef` in each row's case weight."""
        return weight_jacobian(lambda weights: self.parameters(sample, state, weights).coef, sample)

    def by_other_study(self, sample: Sample, state: Any) -> Float[Array, "free p"] | None:
        """The reported coefficients' derivatives along `Confusion.deviations`, if it has a shortcut to those."""
        return None

    def at(self, sample: Sample, values: Float[Array, " p"]) -> Solution:
        """What `solve` would give if these were the `reported` coefficients: enough for a likelihood and for curves."""
        raise NotImplementedError

    def log_likelihood(self, sample: Sample, state: Any, coef: Float[Array, " p"]) -> Float[Array, ""]:
        """The sum that `Parameters.coef` maximises, if there is one."""
        raise NotImplementedError

    def model_covariance(self, sample: Sample, state: Any) -> Float[Array, "p p"]:
        """The model-based covariance of the reported coefficients, if it offers one."""
        raise NotImplementedError

    def least_covariances(self, sample: Sample, state: Any) -> Float[Array, "floors p p"]:
        """Those below which the covariance of effects that rest on few failures may not fall."""
        return self.model_covariance(sample, state)[None]

    def unsettled(self, state: Any) -> Float[Array, "2 p"] | None:
        """Two steps in `Parameters.coef` that leave the likelihood as it is: towards infinity, and along a flat ridge.

        None if the likelihood always has a maximum, or the model's curves see to that for themselves.
        """
        return None

    def curve(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Array | None) -> Curve:
        """One of the `KINDS` of curve. `bandwidth` is for smoothing a hazard over time."""
        raise NotImplementedError

    def separable(self, sample: Sample, state: Any, profile: Profile, kind: str) -> Any:
        """The profile's stratum as a `curves.separable.Separable`, if it is one. That speeds many subjects' curves."""
        return None

    def curve_of(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Array | None) -> Curve:
        """`curve`, without the causes that the profile has `removed`."""
        curve = self.curve(sample, state, profile, kind, bandwidth)
        return curve if profile.removed is None else curve.without(profile.removed)

    def parts_of(self, sample: Sample, state: Any, profile: Profile, kind: str) -> Any:
        """`separable`, without those causes."""
        parts = self.separable(sample, state, profile, kind)
        return parts if parts is None or profile.removed is None else parts.without(profile.removed)

    def cumulative_for(self, state: Any, coef: Array, covariates: Float[Array, "u k"]) -> Callable[[Array], Array]:
        """For a family: from a time for each of some profiles to their cumulative hazards, (m, u)."""
        raise NotImplementedError

    def enough_data(self, sample: Sample, profile: Profile) -> Bool[Array, ""]:
        """Whether there are the data near a profile to give it curves."""
        raise NotImplementedError

    def shares(self, sample: Sample, state: Any, at: Variables) -> Any:
        """The `Shares` wJ and wr, if the model takes any."""
        raise NotImplementedError

    def loss_in_time(
        self, sample: Sample, state: Any, at: Variables, in_time: Float[Array, "points #c"]
    ) -> Callable[[Float[Array, "c k"]], Array]:
        """What the coefficients minimise, with each of the timeline's points weighted."""
        raise NotImplementedError

    def deviations(self, sample: Sample, state: Any) -> Float[Array, "n #c k"]:
        """Each row's covariates less their mean in the risk set at its exit."""
        raise NotImplementedError

    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """1/π on the failures of known cause, if the method estimates π."""
        raise NotImplementedError

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Float[Array, "n m"], Float[Array, " n"], Array]:
        """Each row's shares J, its risk-set factor r, and its cumulative hazards (n × m) over its own follow-up."""
        raise NotImplementedError

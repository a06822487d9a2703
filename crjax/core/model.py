"""What a hazard model must provide for the rest of `crjax.core` to give it errors, intervals and bands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from crjax.core.arrays import bounded_exp
from crjax.core.sample import Sample
from crjax.core.variance import weight_jacobian

INTEGRALS = ("time_lost", "restricted_mean")  # of incidence and of survival, over time
KINDS = ("incidence", "survival", "cumulative_hazard", "net_survival", "hazard", *INTEGRALS)
OF_ALL_CAUSES = ("survival", "restricted_mean")  # the kinds that have a single column


def is_small(sample: Sample) -> bool:
    """Whether compiling for this sample takes far longer than running, so that programs should be short, not quick."""
    return len(sample.time) <= 7000


class Solution(NamedTuple):
    """Everything that took iteration to find. Later steps start from it, and contain no solver."""

    state: Any
    status: Int[Array, ""]
    diagnostics: dict[str, Array]


class Profile(NamedTuple):
    """Whom a curve is for. Row r of `covariates` is in force on (starts[r], starts[r + 1]]."""

    covariates: Float[Any, "s k"]
    starts: Any = None  # None for covariates that never change, with s = 1
    stratum: Any = 0
    given: Any = None  # a time that the subject is known to have survived: only the hazards after it count


class Linearised(NamedTuple):
    """Every row's influence on a curve at some times: `loading` × its state + `slopes` × its influence on parameters.

    A row's state is the sum of `settled` over those of its own points that have gone by, and then its `features` if it
    is at risk, or else zeros.
    """

    settled: Float[Array, "points o"]
    features: Float[Array, "n d"]
    loading: Float[Array, "t c o+d"]
    slopes: Float[Array, "t c q"]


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
    rows: Bool[Array, " n"]  # the rows whose failure times set the default range of a band

    def raw(self, weights: Float[Array, " n"], times: Float[Array, " t"]) -> Float[Array, "t c"]:
        """The curve as a differentiable function of the case weights. Finite at all times."""
        raise NotImplementedError

    def of_weights(self, times: Float[Array, " t"]) -> Callable[[Array], Float[Array, "t c"]]:
        """`raw` at these times. A curve may do here, once, the work that all weights share."""
        return lambda weights: self.raw(weights, times)

    def report(self, times: Float[Array, " t"], monotone: bool | str) -> Float[Array, "t c"]:
        """The curve as the user sees it: made monotone if asked, and NaN where the data say nothing."""
        return self.raw(self.sample.weights, times)

    def variance(self, times: Float[Array, " t"]) -> Float[Array, "t c"] | None:
        """The robust variance by a shortcut, or None to have it taken by autodiff."""
        return None

    def nuisance(self, weights: Float[Array, " n"]) -> Any:
        """If the model is `in_one_pass`: the parameters of `Linearised.slopes`, which the coefficients' may follow."""
        raise NotImplementedError

    def linearised(self, times: Float[Array, " t"], scale: Float[Array, " points"] | None = None) -> Linearised:
        """If the model is `in_one_pass`: the derivative of `raw` in the weights, with each point's own part scaled."""
        raise NotImplementedError

    def edges(self, times: Float[Array, " t"], alike: Bool[Array, "n m"] | None = None) -> Edges:
        """Those at each time. Each cause's average risk is that of the rows `alike`, and by default of all."""
        return Edges(*[jnp.zeros((len(times), 1), times.dtype)] * 4)


class Model:
    """A hazard model with its options. Subclasses are pytrees, so that they can be arguments of compiled functions.

    `parameters` and `Curve.raw` are evaluated only at the sample's own weights, but must have the right derivatives
    in them: all robust inference comes from those.
    """

    pads_terms = False  # whether it leaves out the covariates that `Sample.terms` marks as padding
    proportional = False  # whether it has a `baseline`
    costs_by_time = True  # whether errors that are not `in_one_pass` take a pass over the data for each time
    has_ancillary = False  # whether it has parameters even without covariates
    extrapolates = False  # whether its curves reach back before the first entry
    closed_form = False  # whether a deletion moves its coefficients by little more than their derivative
    has_trends = False  # whether its effects can be tested for change over time
    smooths = False  # whether it has an `enough_data`
    local = False  # whether each profile has its own `Curve.nuisance`
    curves_use_coefficients = False  # whether `Linearised.slopes` ends with theirs, and its state has an `excess`

    def in_one_pass(self, profile: Profile) -> bool:
        """Whether this profile's curves, other than smoothed hazards, are `linearised`."""
        return False

    @property
    def variances(self) -> tuple[str, ...]:
        """The kinds of variance on offer besides the bootstrap, with the default first."""
        return ("robust",)

    def shape(self, sample: Sample) -> tuple[int, ...]:
        """The shape of `Estimate.coef`."""
        return sample.n_causes, sample.covariates.shape[1]

    def solve(self, sample: Sample) -> Solution:
        """Fit the model.

        With the status `INFINITE_COEFFICIENT`, the diagnostics hold `infinite` (each parameter's sign if it
        diverges, else 0) and `undefined` (which have no value), and all other parameters are kept.
        """
        raise NotImplementedError

    def parameters(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """The flattened coefficients, then any other parameters, as a function of the case weights."""
        raise NotImplementedError

    def influence(self, sample: Sample, state: Any) -> Float[Array, "p n"]:
        """The derivative of `parameters` in each row's case weight."""
        return weight_jacobian(lambda weights: self.parameters(sample, state, weights), sample)

    def model_covariance(self, sample: Sample, state: Any) -> Float[Array, "p p"]:
        """The model-based covariance, if `variances` offers one."""
        raise NotImplementedError

    def least_covariances(self, sample: Sample, state: Any) -> Float[Array, "floors p p"]:
        """Those below which the covariance of effects that rest on few failures may not fall."""
        return self.model_covariance(sample, state)[None]

    def moved(self, state: Any, step: Float[Array, " p"]) -> Any:
        """The state whose `parameters` are greater by `step`, to first order. Curves are differentiated in that."""
        raise NotImplementedError

    def unsettled(self, state: Any) -> Float[Array, "2 p"] | None:
        """Two steps that leave the likelihood as it is: a Newton step towards infinity, and one along a flat ridge.

        None if the likelihood always has a maximum, or the model's curves see to that for themselves.
        """
        return None

    def curve(self, sample: Sample, state: Any, profile: Profile, kind: str, bandwidth: Array | None) -> Curve:
        """One of the `KINDS` of curve. `bandwidth` is for smoothing a hazard over time."""
        raise NotImplementedError

    def baseline(self, sample: Sample, state: Any, profile: Profile, kind: str) -> tuple[Curve, RelativeRisk]:
        """The curve of a relative risk of 1 in the profile's stratum, and what multiplies its hazards."""
        raise NotImplementedError

    def separable(self, sample: Sample, state: Any, profile: Profile, kind: str) -> Any:
        """The profile's stratum as a `curves.separable.Separable`, if it is one. That speeds marginal curves."""
        return None

    def enough_data(self, sample: Sample, profile: Profile) -> Bool[Array, ""]:
        """Whether there are the data near a profile to give it curves."""
        raise NotImplementedError

    def shares(self, sample: Sample, state: Any, weights: Float[Array, " n"]) -> tuple[Float[Array, "n m"], Array]:
        """wJ and wr as functions of the case weights, if the model takes shares."""
        raise NotImplementedError

    def loss_in_time(
        self, sample: Sample, state: Any, weights: Float[Array, " n"], in_time: Float[Array, "points #c"]
    ) -> Callable[[Float[Array, "c k"]], Array]:
        """What the coefficients minimise, with each of the timeline's points weighted. Only if it `has_trends`."""
        raise NotImplementedError

    def deviations(self, sample: Sample, state: Any) -> Float[Array, "n #c k"]:
        """Each row's covariates less their mean in the risk set at its exit. Only if it `has_trends`."""
        raise NotImplementedError

    def inverse_probabilities(self, sample: Sample, state: Any) -> Float[Array, " n"]:
        """1/π on the failures of known cause, if the method estimates π."""
        raise NotImplementedError

    def residual_parts(self, sample: Sample, state: Any) -> tuple[Float[Array, "n m"], Float[Array, " n"], Array]:
        """Each row's shares J, its risk-set factor r, and its cumulative hazards (n × m) over its own follow-up."""
        raise NotImplementedError

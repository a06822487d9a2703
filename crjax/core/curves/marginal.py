"""The mean curve of a population (standardisation), as a function of the case weights that both fit and average it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import divide, pytree, static
from crjax.core.blocks import map_in_blocks
from crjax.core.curves.separable import Inputs, Subjects
from crjax.core.model import Curve, Edges, Model, OfVariables, Profile, Variables
from crjax.core.sample import Sample


@pytree
class Population:
    """Whom a marginal curve is for: the distinct profiles in each of its strata, padded with others of no mass.

    Attributes:
        covariates: row r of a profile is in force on (starts[r], starts[r + 1]], as in a `Profile`.
        members: which of all the profiles each row of the sample is; none if negative. Rows count by their weights.
        masses: of each profile, if there are no `members`.
        knots: the times at which each stratum's hazards are followed exactly, for values and then for derivatives.
        coarse: for each of those, whether any failure falls between them, where it is smoothed.
    """

    covariates: Float[Any, "strata profiles s k"]
    strata: Int[Any, " strata"]
    members: Int[Any, " n"] | None
    masses: Float[Any, "strata profiles"] | None
    knots: tuple[Float[Any, "strata g"], Float[Any, "strata fewer"]]
    starts: Any = None
    given: Any = None
    removed: Any = None
    coarse: tuple[bool, bool] = static((False, False))

    def mass(self, weights: Float[Array, " n"]) -> Float[Array, "strata profiles"]:
        if self.members is None:
            return jnp.asarray(self.masses)
        shape = self.covariates.shape[:2]
        return jax.ops.segment_sum(weights, self.members, shape[0] * shape[1]).reshape(shape)


def _mean(totals: Float[Array, "strata t c"], masses: Float[Array, " strata"]) -> Float[Array, "t c"]:
    return divide(jnp.where(masses[:, None, None] > 0, totals, 0).sum(axis=0), masses.sum())


class MarginalCurve(Curve):
    """Given survival to a time, each subject counts by their chance of that too."""

    def __init__(self, model: Model, sample: Sample, state: Any, whom: Population, kind: str, bandwidth: Any) -> None:
        self.model, self.sample, self.state, self.kind, self.bandwidth = model, sample, state, kind, bandwidth
        self.whom = jax.tree.map(jnp.asarray, whom)
        self.fitted = Variables.fitted(sample, state)
        self.rows = (sample.weights > 0) & (True if sample.strata is None else jnp.isin(sample.strata, whom.strata))

    def _profile(self, covariates: Array, stratum: Array) -> Profile:
        return Profile(covariates, self.whom.starts, stratum, self.whom.given, self.whom.removed)

    def _subjects(self, times: Array, place: Array, *, rough: bool = False) -> Subjects | None:
        """One stratum's, unless their hazards share no baseline."""
        whom = self.whom
        profile = self._profile(whom.covariates[place, 0], whom.strata[place])
        parts = self.model.parts_of(self.sample, self.state, profile, self.kind)
        if parts is None:
            return None
        return Subjects(parts, profile, whom.covariates[place], whom.knots[rough][place], whom.coarse[rough], times)

    def _each_stratum(self, function: Callable[[Array], Any]) -> Any:
        if len(self.whom.strata) == 1:  # derivatives of a loop take far longer to trace
            return jax.tree.map(lambda values: values[None], function(jnp.array(0)))
        return lax.map(function, jnp.arange(len(self.whom.strata)))

    def _one_by_one(self, at: Variables, times: Array, monotone: Any, place: Array) -> tuple[Array, Array]:
        """Σ mass × curve and Σ mass in one stratum: of the raw curves or, with `monotone`, the reported ones."""
        covariates, stratum = self.whom.covariates[place], self.whom.strata[place]
        curve_of, mass = partial(self.model.curve_of, self.sample, self.state), self.whom.mass(at.weights)[place]

        def one(at: Variables, index: Array) -> tuple[Array, Array]:
            profile, surviving = self._profile(covariates[index], stratum), jnp.ones((), times.dtype)
            curve = curve_of(profile, self.kind, self.bandwidth)
            if profile.given is not None:
                whole = curve_of(profile._replace(given=None), "survival", None)
                surviving = whole.at(jnp.reshape(profile.given, 1))(at)[0, 0]
            return curve.at(times)(at) if monotone is None else curve.report(times, monotone), surviving

        # Where a curve takes a pass over the data, what its derivative needs is worked out again, not kept for all.
        each: Any = one if self.model.offers.family else jax.checkpoint(one)
        cost = 8 * self.sample.n_causes * (len(times) + (1024 if self.model.offers.family else len(at.weights)))
        values, surviving = map_in_blocks(partial(each, at), len(mass), cost=cost)
        mass = mass * surviving
        return jnp.tensordot(mass, jnp.where(mass[:, None, None] != 0, values, 0), 1), mass.sum()

    def at(self, times: Array) -> OfVariables:
        """Subjects with one baseline are summed once, at the fit. Their sum then follows its derivative."""
        if self._subjects(times, jnp.array(0)) is None:
            return lambda at: _mean(*self._each_stratum(partial(self._one_by_one, at, times, None)))
        subjects: Any = partial(self._subjects, times, rough=True)

        def inputs(at: Variables) -> Inputs:
            return self._each_stratum(lambda place: subjects(place).inputs(at, self.whom.mass(at.weights)[place]))

        fitted = inputs(self.fitted)
        slopes = self._each_stratum(lambda place: subjects(place).slopes(jax.tree.map(lambda x: x[place], fitted)))

        def mean(at: Variables) -> Array:
            now = inputs(at)
            change = jax.tree.map(jnp.subtract, now, fitted)._replace(mass=now.mass)  # the sum is linear in that
            terms = jax.tree.map(jax.vmap(jax.vmap(lambda slope, x: jnp.tensordot(slope, x, x.ndim))), slopes, change)
            total = jnp.concatenate(jax.tree.leaves(terms)).sum(axis=0)
            return divide(jnp.hstack(total), now.mass[:, 0].sum())

        return mean

    def report(self, times: Array, monotone: bool | str) -> Array:
        def stratum(place: Array) -> tuple[Array, Array]:
            if (subjects := self._subjects(times, place)) is None:
                return self._one_by_one(self.fitted, times, monotone, place)
            return subjects.report(self.whom.mass(self.sample.weights)[place], monotone)

        totals, masses = self._each_stratum(stratum)
        return jnp.where(masses.sum() > 0, _mean(totals, masses), jnp.nan)

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        """That of the largest stratum's mean subject."""
        mass = self.whom.mass(self.sample.weights)
        largest = mass.sum(axis=1).argmax()
        mean = jnp.tensordot(mass[largest], self.whom.covariates[largest], 1) / mass[largest].sum()
        profile = self._profile(mean, self.whom.strata[largest])
        return self.model.curve_of(self.sample, self.state, profile, self.kind, self.bandwidth).edges(times, alike)

"""The mean curve of a population (standardisation), as a function of the case weights that both fit and average it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from crjax.core.arrays import divide, pytree, static
from crjax.core.curves.separable import Inputs, Subjects
from crjax.core.model import Curve, Edges, Model, OfVariables, Profile, Variables
from crjax.core.numerics.blocks import map_in_blocks
from crjax.core.sample import Sample


@pytree
class Population:
    """The subjects that a marginal curve is for: the distinct profiles in each stratum, padded with some of no mass.

    `knots` and `coarse` are pairs. The first entry is for the estimate, and the second for its derivatives, which may
    use fewer knots.

    Attributes:
        covariates: each profile's covariates in each of s periods.
        strata: the code of each stratum.
        members: for each row of the sample, its index among the flattened profiles, or a negative number if it has
            none. A profile's mass is then the total case weight of its rows.
        masses: each profile's fixed mass, if there are no `members`.
        knots: the times at which each stratum's hazards are followed exactly.
        starts: the times at which the periods start, or None if covariates never change.
        given: a time that the subjects are known to have survived, or None.
        removed: a mask of the causes whose hazards are taken to be 0, or None.
        coarse: whether any failure falls between the knots, so that the time of its jump is only approximate.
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
        """Each profile's mass, as a function of the case weights."""
        if self.members is None:
            return jnp.asarray(self.masses)
        shape = self.covariates.shape[:2]
        return jax.ops.segment_sum(weights, self.members, shape[0] * shape[1]).reshape(shape)


def _mean(totals: Float[Array, "strata t c"], masses: Float[Array, " strata"]) -> Float[Array, "t c"]:
    """The population's mean curve, from each stratum's Σ mass × curve and Σ mass."""
    return divide(jnp.where(masses[:, None, None] > 0, totals, 0).sum(axis=0), masses.sum())


class MarginalCurve(Curve):
    """The mass-weighted mean of a population's curves.

    Given survival to a time, each subject's mass is multiplied by its chance of surviving to that time.
    """

    def __init__(
        self, model: Model, sample: Sample, state: Any, population: Population, kind: str, bandwidth: Any
    ) -> None:
        self.model = model
        self.sample = sample
        self.state = state
        self.kind = kind
        self.bandwidth = bandwidth
        self.population = jax.tree.map(jnp.asarray, population)
        self.fitted = Variables.fitted(sample, state)
        self.rows = (sample.weights > 0) & (
            True if sample.strata is None else jnp.isin(sample.strata, population.strata)
        )

    def _profile(self, covariates: Array, stratum: Array) -> Profile:
        return Profile(covariates, self.population.starts, stratum, self.population.given, self.population.removed)

    def _subjects(self, times: Array, stratum_index: Array, *, rough: bool = False) -> Subjects | None:
        """One stratum's `Subjects`, or None if they share no baseline. `rough` takes the derivatives' knots."""
        population = self.population
        profile = self._profile(population.covariates[stratum_index, 0], population.strata[stratum_index])
        parts = self.model.separable_of(self.sample, self.state, profile, self.kind)
        if parts is None:
            return None
        return Subjects(
            parts,
            profile,
            population.covariates[stratum_index],
            population.knots[rough][stratum_index],
            population.coarse[rough],
            times,
        )

    def _each_stratum(self, function: Callable[[Array], Any]) -> Any:
        """`function` of each stratum's index, stacked."""
        if len(self.population.strata) == 1:  # derivatives of a loop take far longer to trace
            return jax.tree.map(lambda values: values[None], function(jnp.array(0)))
        return lax.map(function, jnp.arange(len(self.population.strata)))

    def _sum_one_by_one(self, at: Variables, times: Array, monotone: Any, stratum_index: Array) -> tuple[Array, Array]:
        """Σ mass × curve and Σ mass in one stratum, from each subject's own `Curve`.

        The curves are raw functions of `at` if `monotone` is None, and otherwise are as the user would see them.
        """
        covariates = self.population.covariates[stratum_index]
        stratum = self.population.strata[stratum_index]
        curve_of = partial(self.model.curve_of, self.sample, self.state)
        mass = self.population.mass(at.weights)[stratum_index]

        def of_subject(at: Variables, index: Array) -> tuple[Array, Array]:
            profile = self._profile(covariates[index], stratum)
            surviving = jnp.ones((), times.dtype)
            curve = curve_of(profile, self.kind, self.bandwidth)
            if profile.given is not None:
                survival = curve_of(profile._replace(given=None), "survival", None)
                surviving = survival.at(jnp.reshape(profile.given, 1))(at)[0, 0]
            return curve.at(times)(at) if monotone is None else curve.estimate(times, monotone), surviving

        # Where a curve takes a pass over the data, a derivative recomputes it, and does not keep every subject's.
        evaluate: Any = of_subject if self.model.offers.family else jax.checkpoint(of_subject)
        cost = 8 * self.sample.n_causes * (len(times) + (1024 if self.model.offers.family else len(at.weights)))
        values, surviving = map_in_blocks(partial(evaluate, at), len(mass), cost=cost)
        mass = mass * surviving
        return jnp.tensordot(mass, jnp.where(mass[:, None, None] != 0, values, 0), 1), mass.sum()

    def at(self, times: Array) -> OfVariables:
        """The raw mean curve. For subjects who share a baseline, it is taken to first order about the fit.

        Their curves are then summed only once, with the sum's derivatives in its `Inputs`.
        """
        if self._subjects(times, jnp.array(0)) is None:
            return lambda at: _mean(*self._each_stratum(partial(self._sum_one_by_one, at, times, None)))
        subjects: Any = partial(self._subjects, times, rough=True)

        def inputs(at: Variables) -> Inputs:
            return self._each_stratum(lambda index: subjects(index).inputs(at, self.population.mass(at.weights)[index]))

        fitted = inputs(self.fitted)
        jacobians = self._each_stratum(lambda i: subjects(i).jacobians(jax.tree.map(lambda x: x[i], fitted)))

        def mean(at: Variables) -> Array:
            current = inputs(at)
            # The sum is linear in the masses, so their term, taken with the masses themselves, is the sum at the fit.
            change = jax.tree.map(jnp.subtract, current, fitted)._replace(mass=current.mass)
            terms = jax.tree.map(
                jax.vmap(jax.vmap(lambda jacobian, x: jnp.tensordot(jacobian, x, x.ndim))), jacobians, change
            )
            total = jnp.concatenate(jax.tree.leaves(terms)).sum(axis=0)
            return divide(jnp.hstack(total), current.mass[:, 0].sum())

        return mean

    def estimate(self, times: Array, monotone: bool | str) -> Array:
        def of_stratum(stratum_index: Array) -> tuple[Array, Array]:
            if (subjects := self._subjects(times, stratum_index)) is None:
                return self._sum_one_by_one(self.fitted, times, monotone, stratum_index)
            return subjects.weighted_sum(self.population.mass(self.sample.weights)[stratum_index], monotone)

        totals, masses = self._each_stratum(of_stratum)
        return jnp.where(masses.sum() > 0, _mean(totals, masses), jnp.nan)

    def edges(self, times: Array, alike: Array | None = None) -> Edges:
        """The `Edges` of a subject with the mean covariates of the largest stratum."""
        mass = self.population.mass(self.sample.weights)
        largest = mass.sum(axis=1).argmax()
        mean = jnp.tensordot(mass[largest], self.population.covariates[largest], 1) / mass[largest].sum()
        profile = self._profile(mean, self.population.strata[largest])
        return self.model.curve_of(self.sample, self.state, profile, self.kind, self.bandwidth).edges(times, alike)

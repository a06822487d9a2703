"""The one route from any result to its variance, under the policy of the fit that it comes from.

The variance starts as the sandwich: the sum over units of the squared influence. Then:

1. With a jackknife, each deleted unit's difference replaces its influence. Under the small-sample rule an estimate
   takes those differences through its derivatives in the coefficients, and otherwise it is evaluated at the refits.
2. A floor under the coefficients' covariance is carried through the result's derivatives in them.
3. An estimated misclassification adds the other study's variance, by the delta method.

The bootstrap takes the place of the sandwich and of the first two steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import numpy as np

from crjax.core import influence
from crjax.core.arrays import epsilon
from crjax.core.attribution.confusion import count_estimated_probabilities
from crjax.core.estimates import Variance
from crjax.core.influence import FirstOrder, Influence, Result, Statistic
from crjax.core.jackknife import Deletions
from crjax.core.numerics.sorting import namespace
from crjax.core.small_samples import corrects_few_at_risk, few_at_risk_scale
from crjax.core.variance import Pools, centred
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

# A product of two arrays that is summed over their first axis, which runs over units, refits or resamples.
Product = Callable[[Any, Any], Any]


def squares(left: Any, right: Any) -> Any:
    """The `Product` that gives each value's variance."""
    return (left * right).sum(axis=0)


def _within_lines(left: Any, right: Any) -> Any:
    """The `Product` that gives a covariance matrix for each line of a result whose values are (lines, p)."""
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


@dataclass(frozen=True)
class Route:
    """How the results of one fit get their variances.

    A test's scores are treated differently from estimates in two ways. A score's own part nearly cancels the part that
    comes through the coefficients, so it cannot take the coefficients' jackknife or floor alone: wherever they have a
    jackknife, the score is evaluated at the refits. And matched sets are a score's clusters, while a curve's units stay
    the rows, because a stratum's own baseline does not vary between sets.
    """

    solved: Solved
    policy: Variance
    scores: bool = False  # whether the results are a test's scores
    tabulated: bool = True  # whether `Solved.tabulated` may serve; not for a result that looks inside a working model

    @classmethod
    def of_estimates(cls, solved: Solved, policy: Variance) -> "Route":
        """The route for curves, and for other estimates that are not coefficients."""
        return cls(solved, replace(policy, kind=policy.of_curves, by_strata=False))

    @classmethod
    def of_scores(cls, solved: Solved, policy: Variance, tabulated: bool) -> "Route":
        """The route for a test's scores."""
        return cls(solved, replace(policy, floored=False), True, tabulated)

    @property
    def carries(self) -> bool:
        """Whether the jackknife is that of the coefficients, carried through the result's derivatives in them."""
        return self.policy.carries and not self.scores

    @property
    def coefficient_influence(self) -> Any:
        """The influence on the coefficients, with the jackknife's differences in place if the route `carries`."""
        return self.solved.refits(self.policy).influence if self.carries else self.solved.coefficient_influence

    @property
    def few_at_risk(self) -> Any:
        """The factor Y/(Y − 1) at the timeline's points where few are at risk, or None if it does not apply."""
        if self.scores or not corrects_few_at_risk(self.solved.model, self.policy):
            return None
        return self.solved.remembered("few at risk", lambda: self.solved.on_sample(few_at_risk_scale))

    def influence(self, result: Result, *, large: bool = False) -> Influence:
        """A result's value, its units' influence and its Jacobian, by a reverse pass over the data for each value."""
        arguments = result, self.coefficient_influence, self.few_at_risk
        solved = self.solved.tabulated if self.tabulated else self.solved
        return solved.run(influence.influence, *arguments, by_strata=self.policy.by_strata, large=large)

    def variance(
        self,
        results: Sequence[Result],
        function: Callable[..., Any],
        first_order: Callable[[Pools | None], FirstOrder],
        product: Product = squares,
    ) -> Any:
        """The variance of `function(*values)`, where the values are those of `results`.

        Args:
            results: what the function is made from.
            function: takes a stack of values for each result, with refits or resamples along the first axis.
            first_order: gives the function's robust variance, its Jacobian in the coefficients, and its influence
                summed within any pools that it is passed.
            product: whether variances or covariances are wanted.
        """
        variance = self._by_sample(results, function, first_order, product)
        changes = self.by_other_study(results, function)
        return variance if changes is None else variance + product(changes, changes)

    def by_other_study(self, results: Sequence[Result], function: Callable[..., Any]) -> Any:
        """The derivatives of `function` along an estimated misclassification's independent errors; None without one."""
        if not count_estimated_probabilities(self.solved.model):
            return None
        linearised = to_numpy([self.solved.run(influence.by_other_study, result) for result in results])
        # The results' derivatives are exact. The function may be written in NumPy, so it is differentiated by a central
        # difference, for which the cube root of the precision is the usual step.
        step = epsilon(self.solved.sample.time) ** (1 / 3)
        above, below = (
            function(*(value + shift * derivative for value, derivative in linearised)) for shift in (step, -step)
        )
        changes = (above - below) / (2 * step)
        xp = namespace(above, below)
        return xp.where(xp.isfinite(changes), changes, 0)

    def _by_sample(
        self,
        results: Sequence[Result],
        function: Callable[..., Any],
        first_order: Callable[[Pools | None], FirstOrder],
        product: Product,
    ) -> Any:
        """The part of the variance that comes from sampling the fitted rows."""
        solved = self.solved
        policy = self.policy
        if policy.kind == "bootstrap":
            stacks, positions = _stacked(results)
            values, usable = to_numpy(solved.run(influence.resampled, stacks, policy.plain, heavy=True))
            changes = centred(function(*(values[stack][:, position] for stack, position in positions)), usable)
            return product(changes, changes)

        refits = solved.refits(policy) if policy.refits and not self.carries else None
        sample = replace(solved.sample, cluster=solved.sample.strata) if policy.by_strata else solved.sample
        linear = to_numpy(first_order(refits and run(Deletions.pools, refits.deletions, sample, quick=True)))
        variance = linear.variance
        if refits is not None:
            options = {"by_strata": policy.by_strata, "heavy": not policy.adaptive}
            values = function(
                *to_numpy([solved.run(influence.without_each, result, refits, **options) for result in results])
            )
            changes = to_numpy(refits.deletions).differences(sample, values[0], values[1:])
            xp = namespace(changes, linear)
            # Each deleted unit is a pool of its own, whose influence gives way to the jackknife's difference. A unit
            # whose refit diverged keeps its influence.
            changes = xp.where(xp.isfinite(changes), changes, linear.pooled)
            variance = variance + product(changes, changes) - product(linear.pooled, linear.pooled)
        if (shortfall := solved.shortfall(policy)) is not None:
            xp = namespace(linear, shortfall)
            jacobian = xp.moveaxis(linear.jacobian, -1, 0)
            # This is J S Jᵀ, for the Jacobian J and what the floor adds to the coefficients' covariance, S.
            variance = variance + product(xp.tensordot(shortfall[1], jacobian, 1), jacobian)
        return variance

    def in_batches(
        self, batches: Sequence[Sequence[Result]], jacobian_at: Callable[[Any], Any], *, large: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of batches of results, and the variances of some smooth functions of each batch.

        The results all have one shape. `jacobian_at` takes a batch's values, and gives the functions' derivatives in
        those values, flattened. Only a few batches' influence is held at once, and all share one set of refits or
        resamples.
        """
        values: list[Any] = [None] * len(batches)
        if self.policy.kind == "bootstrap":  # which needs no influence
            values = [
                np.array([self.solved.run(influence.at_fit, result, large=large) for result in batch])
                for batch in batches
            ]

        def of_batch(index: int, pools: Pools | None) -> FirstOrder:
            """The chain rule, from the influence on each result of one batch to that on the functions."""
            influences = [to_numpy(self.influence(result, large=large)) for result in batches[index]]
            values[index] = np.array([single.value for single in influences])
            flattened = (
                [part.reshape(single.value.size, part.shape[-1]) for part in single[1:]] for single in influences
            )
            blocks = np.hsplit(jacobian_at(values[index]), len(influences))
            by_unit, jacobian = (reduce(add, map(np.matmul, blocks, parts)) for parts in zip(*flattened, strict=True))
            return to_numpy(self.from_units(by_unit, jacobian)(pools))

        def first_order(pools: Pools | None) -> FirstOrder:
            with background(self.solved.sample, however_large=True) as start:
                jobs = [start(partial(of_batch, index, pools)) for index in range(len(batches))]
                variances, jacobians, pooled = zip(*(job() for job in jobs), strict=True)
            return FirstOrder(np.stack(variances), np.stack(jacobians), pools and np.stack(pooled, axis=1))

        def at_refits(*refitted: np.ndarray) -> np.ndarray:
            """The functions, linearised at the fit, at each refit or resample."""
            joined = np.stack(refitted, axis=1).reshape(len(refitted[0]), len(batches), -1, 1)
            return (np.array(list(map(jacobian_at, values))) @ joined)[..., 0]

        variance = self.variance([result for batch in batches for result in batch], at_refits, first_order)
        return np.array(values), variance

    def from_units(
        self, by_unit: Any, jacobian: Any, product: Product = squares
    ) -> Callable[[Pools | None], FirstOrder]:
        """The `first_order` argument of `variance`, for a result whose influence by unit is already at hand."""
        by_unit = namespace(by_unit).moveaxis(by_unit, -1, 0)
        return lambda pools: FirstOrder(
            product(by_unit, by_unit), jacobian, pools and run(Pools.sums, pools, by_unit, quick=True)
        )


def statistics(
    solved: Solved, policy: Variance, function: Callable[..., Any], *arguments: Any, tabulated: bool = True
) -> tuple[Any, Any]:
    """The values, (lines, p), of a `Statistic` such as a test's scores, and the covariance matrix of each line."""
    route = Route.of_scores(solved, policy, tabulated)
    result = Statistic.by(function, *arguments)
    value, by_unit, jacobian = to_numpy(route.influence(result))
    first_order = route.from_units(by_unit, jacobian, _within_lines)
    return value, route.variance([result], lambda same: same, first_order, _within_lines)


def covariance_by_other_study(solved: Solved, function: Callable[..., Any], *arguments: Any) -> Any:
    """The part of the covariances of `statistics` that comes from an estimated misclassification, or else 0."""
    changes = Route(solved, Variance()).by_other_study([Statistic.by(function, *arguments)], lambda same: same)
    return 0 if changes is None else _within_lines(changes, changes)


def _stacked(results: Sequence[Result]) -> tuple[list[Any], list[tuple[int, int]]]:
    """Stack the results that have the same structure and shapes, so that one loop evaluates each stack.

    Returns the stacks, and for each result the index of its stack and its index within that.
    """
    by_form: dict[Any, list[Result]] = {}
    positions = []
    for result in results:
        leaves, structure = jax.tree.flatten(result)
        form = structure, tuple(map(jax.numpy.shape, leaves))
        by_form.setdefault(form, []).append(result)
        positions.append((list(by_form).index(form), len(by_form[form]) - 1))
    # The results are numbered, because one that holds no array would give its stack no length.
    stacks = (list(enumerate(stack)) for stack in by_form.values())
    return [jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *stack) for stack in stacks], positions

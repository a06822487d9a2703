"""The one route from any result to its variance, by the kind of errors that a fit has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import numpy as np

from crjax.core import influence
from crjax.core.arrays import epsilon
from crjax.core.attribution.confusion import estimated_in
from crjax.core.estimates import Variance
from crjax.core.influence import FirstOrder, Influence, Result, Statistic
from crjax.core.jackknife import Deletions
from crjax.core.small_samples import corrects_few_at_risk, few_at_risk_scale
from crjax.core.sorting import namespace
from crjax.core.variance import Pools, centred
from crjax.runtime.programs import run, to_numpy
from crjax.runtime.solved import Solved
from crjax.runtime.threads import background

Product = Callable[[Any, Any], Any]  # of two arrays, summed over their first axis


def squares(left: Any, right: Any) -> Any:
    """The `Product` that gives each value's variance."""
    return (left * right).sum(axis=0)


def _within_lines(left: Any, right: Any) -> Any:
    """The `Product` that gives the covariance of each line of a matrix."""
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


@dataclass(frozen=True)
class Route:
    """How one fit's results get their errors. A test's `scores` differ from estimates in two ways.

    A score's own part nearly cancels the part that comes through the coefficients, so it cannot take their jackknife
    or their floor alone: wherever they have a jackknife, it is evaluated at the refits. And matched sets are its
    clusters, while a curve's units stay the rows, as a stratum's own baseline does not vary between sets.
    """

    solved: Solved
    how: Variance
    scores: bool = False
    tabulated: bool = True  # or else the result looks inside the working models

    @classmethod
    def of_estimates(cls, solved: Solved, how: Variance) -> "Route":
        return cls(solved, replace(how, kind=how.of_curves, by_strata=False))

    @classmethod
    def of_scores(cls, solved: Solved, how: Variance, tabulated: bool) -> "Route":
        return cls(solved, replace(how, floored=False), True, tabulated)

    @property
    def carries(self) -> bool:
        """Whether the jackknife is that of the coefficients, carried through the result's derivatives in them."""
        return self.how.carries and not self.scores

    @property
    def on_coefficients(self) -> Any:
        return self.solved.refits(self.how).influence if self.carries else self.solved.on_coefficients

    @property
    def few_at_risk(self) -> Any:
        """`Variables.few_at_risk`."""
        if self.scores or not corrects_few_at_risk(self.solved.model, self.how):
            return None
        return self.solved.remembered("few at risk", lambda: self.solved.on_sample(few_at_risk_scale))

    def influence(self, result: Result, *, large: bool = False) -> Influence:
        """By a pass over the data for each of its values."""
        arguments = result, self.on_coefficients, self.few_at_risk
        solved = self.solved.tabulated if self.tabulated else self.solved
        return solved.run(influence.influence, *arguments, by_strata=self.how.by_strata, large=large)

    def variance(
        self,
        results: Sequence[Result],
        function: Callable[..., Any],
        first_order: Callable[[Pools | None], FirstOrder],
        product: Product = squares,
    ) -> Any:
        """That of `function(*values)` of some results, which is given its values at all refits at once, stacked."""
        variance = self._by_sample(results, function, first_order, product)
        changes = self.by_other_study(results, function)
        return variance if changes is None else variance + product(changes, changes)

    def by_other_study(self, results: Sequence[Result], function: Callable[..., Any]) -> Any:
        """The derivatives of that function along the independent errors of an estimated misclassification, or None."""
        if not estimated_in(self.solved.model):
            return None
        found = to_numpy([self.solved.run(influence.by_other_study, result) for result in results])
        # The results' derivatives are exact. The function may be in NumPy, so its own is a central difference.
        step = epsilon(self.solved.sample.time) ** (1 / 3)
        above, below = (function(*(value + way * change for value, change in found)) for way in (step, -step))
        changes, xp = (above - below) / (2 * step), namespace(above, below)
        return xp.where(xp.isfinite(changes), changes, 0)

    def _by_sample(
        self,
        results: Sequence[Result],
        function: Callable[..., Any],
        first_order: Callable[[Pools | None], FirstOrder],
        product: Product,
    ) -> Any:
        """The part of the variance that comes from the sample."""
        solved, how = self.solved, self.how
        if how.kind == "bootstrap":
            stacks, places = _stacked(results)
            values, kept = to_numpy(solved.run(influence.resampled, stacks, how.plain, heavy=True))
            changes = centred(function(*(values[stack][:, place] for stack, place in places)), kept)
            return product(changes, changes)

        refits = solved.refits(how) if how.refits and not self.carries else None
        sample = replace(solved.sample, cluster=solved.sample.strata) if how.by_strata else solved.sample
        found = to_numpy(first_order(refits and run(Deletions.pools, refits.deletions, sample, quick=True)))
        variance = found.variance
        if refits is not None:
            options = {"by_strata": how.by_strata, "heavy": not how.adaptive}
            values = function(*to_numpy([solved.run(influence.without_each, x, refits, **options) for x in results]))
            changes = to_numpy(refits.deletions).differences(sample, values[0], values[1:])
            xp = namespace(changes, found)
            changes = xp.where(xp.isfinite(changes), changes, found.pooled)  # one that diverged keeps its derivative
            variance = variance + product(changes, changes) - product(found.pooled, found.pooled)
        if (shortfall := solved.shortfall(how)) is not None:
            xp = namespace(found, shortfall)
            jacobian = xp.moveaxis(found.jacobian, -1, 0)
            variance = variance + product(xp.tensordot(shortfall[1], jacobian, 1), jacobian)
        return variance

    def in_batches(
        self, batches: Sequence[Sequence[Result]], jacobian_at: Callable[[Any], Any], *, large: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each batch of like results' values, and the variances of some lines that are made from those.

        `jacobian_at` gives the lines' derivatives in a batch's flattened values. Only a few batches' influence is held
        at once, and all share one set of refits or resamples.
        """
        values: list[Any] = [None] * len(batches)
        if self.how.kind == "bootstrap":  # which needs no influence
            values = [np.array([self.solved.run(influence.at_fit, one, large=large) for one in own]) for own in batches]

        def of_batch(place: int, pools: Pools | None) -> FirstOrder:
            each = [to_numpy(self.influence(result, large=large)) for result in batches[place]]
            values[place] = np.array([one.value for one in each])
            lines = ([part.reshape(one.value.size, part.shape[-1]) for part in one[1:]] for one in each)
            blocks = np.hsplit(jacobian_at(values[place]), len(each))
            by_unit, jacobian = (reduce(add, map(np.matmul, blocks, parts)) for parts in zip(*lines, strict=True))
            return to_numpy(self.from_units(by_unit, jacobian)(pools))

        def first_order(pools: Pools | None) -> FirstOrder:
            with background(self.solved.sample, however_large=True) as start:
                jobs = [start(partial(of_batch, place, pools)) for place in range(len(batches))]
                variances, jacobians, pooled = zip(*(job() for job in jobs), strict=True)
            return FirstOrder(np.stack(variances), np.stack(jacobians), pools and np.stack(pooled, axis=1))

        def lines(*refitted: np.ndarray) -> np.ndarray:
            joined = np.stack(refitted, axis=1).reshape(len(refitted[0]), len(batches), -1, 1)
            return (np.array(list(map(jacobian_at, values))) @ joined)[..., 0]

        variance = self.variance([result for batch in batches for result in batch], lines, first_order)
        return np.array(values), variance

    def from_units(
        self, by_unit: Any, jacobian: Any, product: Product = squares
    ) -> Callable[[Pools | None], FirstOrder]:
        """The `first_order` of a result whose influence is at hand."""
        by_unit = namespace(by_unit).moveaxis(by_unit, -1, 0)
        return lambda pools: FirstOrder(
            product(by_unit, by_unit), jacobian, pools and run(Pools.sums, pools, by_unit, quick=True)
        )


def statistics(
    solved: Solved, how: Variance, function: Callable[..., Any], *arguments: Any, tabulated: bool = True
) -> tuple[Any, Any]:
    """The values, (lines, p), of a `Statistic` such as a test's scores, and the covariance of each line of them."""
    route, result = Route.of_scores(solved, how, tabulated), Statistic.by(function, *arguments)
    value, by_unit, jacobian = to_numpy(route.influence(result))
    first_order = route.from_units(by_unit, jacobian, _within_lines)
    return value, route.variance([result], lambda same: same, first_order, _within_lines)


def covariance_by_other_study(solved: Solved, function: Callable[..., Any], *arguments: Any) -> Any:
    """The part of those covariances that comes from an estimated misclassification; 0 if there is none."""
    changes = Route(solved, Variance()).by_other_study([Statistic.by(function, *arguments)], lambda same: same)
    return 0 if changes is None else _within_lines(changes, changes)


def _stacked(results: Sequence[Result]) -> tuple[list[Any], list[tuple[int, int]]]:
    """Numbered stacks of the results that have the same form; and each result's stack, and its place in that."""
    alike: dict[Any, list[Result]] = {}
    places = []
    for result in results:
        leaves, structure = jax.tree.flatten(result)
        form = structure, tuple(map(jax.numpy.shape, leaves))
        alike.setdefault(form, []).append(result)
        places.append((list(alike).index(form), len(alike[form]) - 1))
    stacks = (list(enumerate(each)) for each in alike.values())  # a result may have no array to count them by
    return [jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each) for each in stacks], places

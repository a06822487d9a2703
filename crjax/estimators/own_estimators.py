"""A user's own estimator: the minimum of any loss, and the standard errors of any statistic of the case weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from crjax.core.arrays import divide, epsilon, is_traced, pytree, static
from crjax.core.documentation import described
from crjax.core.errors import DataError
from crjax.core.estimates import Estimate, Variance, choose_variance
from crjax.core.model import Model, Parameters, Solution, is_small
from crjax.core.numerics.solver import Derivatives, autodiff, implicit
from crjax.core.sample import Sample
from crjax.core.status import Status, first_failure, flag
from crjax.core.tracing.closures import Opened, has_derivative
from crjax.core.tracing.settings import with_array_settings
from crjax.core.variance import gradients
from crjax.estimators import keywords, verbs
from crjax.estimators.optimise import as_tree, minimise_nonconvex
from crjax.runtime.programs import run
from crjax.runtime.solved import Solved

T = TypeVar("T")


def _minimum(loss: Opened, start: Array) -> Array:
    """The minimum of a loss of one vector, with its implicit derivatives; NaN unless it is an isolated one."""
    fixed = lax.stop_gradient(loss)
    eps = epsilon(start)
    derivatives = jax.jit(autodiff(lambda x, loss: loss(x), cost=max(map(np.size, [start, *loss.closed_over]))))
    value, _, hessian = derivatives(lax.stop_gradient(start), fixed)
    # The solver's tolerance suits a loss of order 1 or more, so a smaller one is scaled up.
    curvature = jnp.abs(jnp.diagonal(hessian))
    size = jnp.minimum(jnp.maximum(jnp.abs(value), (curvature * (1 + start**2)).max()), 1)
    size = lax.stop_gradient(jnp.where(size > 0, size, 1))

    def scaled(x: Array, data: tuple[Opened, Array]) -> Derivatives:
        return tuple(part / data[1] for part in derivatives(x, data[0]))

    root, _ = minimise_nonconvex(lambda x, data: data[0](x) / data[1], scaled, start, (fixed, size))
    # On the way to infinity a loss flattens out too, but the steps do not shrink.
    unit = jnp.abs(root.value) + jnp.abs(start) + jnp.sqrt(divide(size, curvature))
    isolated = root.converged & root.inverse.definite & ~root.inverse.aliased.any()
    isolated &= (jnp.abs(root.step) <= eps**0.35 * unit).all()
    return implicit(loss, root.value, root.inverse.matrix / size) * jnp.where(isolated, 1, jnp.nan)


@with_array_settings
def minimise(loss: Callable[[T], Any], start: T) -> T:
    """The parameters at which a smooth `loss` is least.

    The result has derivatives of every order in all that `loss` closes over, such as case weights or a penalty.
    Newton's method holds the whole Hessian, so it suits up to a few hundred parameters.

    Args:
        loss: a JAX function from a tree like `start` to one number.
        start: where the search starts: an array, or a tree of them, such as a dict.

    Returns:
        A tree like `start`. It is NaN unless an isolated minimum is found, and so if the loss falls for ever, or does
        not depend on some parameter.

    Example:
        >>> import crjax
        >>> best = crjax.estimators.minimise(lambda p: (p["a"] - 1) ** 2 + (p["b"] - p["a"]) ** 2, {"a": 0, "b": 0})
        >>> round(float(best["b"]), 6)
        1.0
    """
    if not callable(loss):
        raise DataError(f"minimise takes a function of the parameters, and then their start, not {loss!r}.")
    flat, unravel = ravel_pytree(as_tree(start, jax.dtypes.canonicalize_dtype(float)))
    if not flat.size:
        raise DataError("start holds no parameters. Give an array of them, or a tree of arrays.")

    def flat_loss(x: Array) -> Array:
        if (value := jnp.asarray(loss(unravel(x)))).shape:
            raise DataError(f"The loss must give one number, not shape {value.shape}. Take its sum.")
        return value.astype(x.dtype)

    return unravel(run(_minimum, Opened.of(flat_loss, flat), flat, quick=True, heavy=True))


class _State(NamedTuple):
    fitted: Parameters
    influence: Array | None


@pytree
class _Statistic(Model):
    """A model whose coefficients are a user's statistic, so that they get standard errors as any model's do."""

    function: Opened  # of the case weights and the counts
    size: int = static(0)
    smooth: bool = static(True)  # whether it is differentiated; if not, it is only ever resampled

    def shape(self, sample: Sample) -> tuple[int, ...]:
        return (self.size,)

    def solve(self, sample: Sample) -> Solution:
        if not self.smooth:
            values = self.function(sample.weights, sample.counts)
            influence = None
        else:
            values, (influence,) = gradients(lambda w: self.function(w, sample.counts), sample, sample.weights)
            influence = jnp.where(sample.weights > 0, influence, 0)
        return Solution(_State(Parameters((), values), influence), flag(False, Status.OK), {})

    def coefficients(self, sample: Sample, state: _State, working: Any, weights: Array) -> Array:
        """The statistic at the jackknife's weights. Deleting one of a row's several units lowers its count too."""
        if sample.counts is None:
            return self.function(weights, None)
        return self.function(weights, sample.counts * divide(weights, sample.weights) + (weights == 0))

    def influence(self, sample: Sample, state: _State) -> Any:
        return state.influence


def _estimate(model: _Statistic, sample: Sample, variance: Variance) -> Estimate:
    """The statistic's `Estimate`, with the status `IGNORES_WEIGHTS` if its standard errors are 0 to rounding."""
    estimate = Solved.of(model, sample).estimate(variance)
    unmoved = (estimate.se <= 4 * epsilon(estimate.se) * jnp.abs(estimate.coef)).all()
    status = first_failure(estimate.status, flag(unmoved, Status.IGNORES_WEIGHTS))
    nan_if_unmoved = jnp.where(unmoved, jnp.nan, 1)
    uncertainty = {name: getattr(estimate, name) * nan_if_unmoved for name in ("se", "covariance", "joint_covariance")}
    return replace(estimate, **uncertainty, ok=status == Status.OK, status=status)


@described(*keywords.SHARED)
@with_array_settings
def infer(
    statistic: Callable[[Sample], Any],
    sample: Sample,
    *,
    variance: str = "robust",
    resamples: int | None = None,
    seed: Any = 0,
) -> Estimate:
    """An `Estimate` of `statistic(sample)`, with standard errors from the way in which it depends on `sample.weights`.

    Clusters, subjects, counts and sampling weights are the sample's, and count as they do in any fit.

    Args:
        statistic: a JAX function from a sample to an array, or to a tree of them. Every sum in it over the rows must be
            weighted by `sample.weights`, as those of `log_likelihood` and of the built-in fits are.
        variance: "robust", "jackknife" or "bootstrap", which alone needs no derivative.
        seed: a whole number, for the random draws of the bootstrap.

    Returns:
        An `Estimate` whose `coef` and `se` have the form of the statistic, and whose `covariance` is over their leaves,
        flattened in JAX's order.

    Raises:
        DataError: the statistic ignores the weights, and so would have standard errors of 0.

    Example:
        >>> import crjax
        >>> sample = crjax.Sample.from_arrays([1, 2, 3, 6], [1, 2, -1, 0], n_causes=2)
        >>> mean = crjax.estimators.infer(lambda sample: sample.weights @ sample.time / sample.weights.sum(), sample)
        >>> float(mean.coef), round(float(mean.se), 3)
        (3.0, 0.935)
    """
    verbs.check_call("infer", sample, {})
    if not callable(statistic):
        raise DataError(f"infer takes a function of a sample, and then the sample, not {statistic!r}.")
    if not isinstance(variance, str) or variance not in ("robust", "jackknife", "bootstrap"):
        raise DataError(f"For your own statistic, variance is 'robust', 'jackknife' or 'bootstrap', not {variance!r}.")

    def of_weights(weights: Array, counts: Array | None) -> Any:
        """Only the weights and counts are traced, so that `method="auto"` still sees the sample's masked sets."""
        return _numbers(statistic(replace(sample, weights=weights, counts=counts)), weights.dtype)

    opened = Opened.of(of_weights, sample.weights, sample.counts)
    smooth = variance != "bootstrap"
    like = jax.eval_shape(opened.__call__, sample.weights, sample.counts)
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like))
    if smooth:
        moved = has_derivative(lambda weights: opened(weights, sample.counts), sample.weights)
        for (path, leaf), has_one in zip(jax.tree.leaves_with_path(like), moved, strict=True):
            if leaf.size and not has_one:
                raise DataError(f"The statistic{jax.tree_util.keystr(path)} has no derivative in the case weights. "
                                + Status.IGNORES_WEIGHTS.message)  # fmt: skip
    flattened = Opened.of(lambda *inputs: ravel_pytree(opened(*inputs))[0], sample.weights, sample.counts)
    model = _Statistic(flattened, len(flat), smooth)
    chosen_variance = choose_variance(model, sample, variance, resamples, seed)
    estimate = run(_estimate, model, sample, chosen_variance, quick=is_small(sample), heavy=variance != "robust")
    if not is_traced(estimate) and estimate.status == Status.IGNORES_WEIGHTS:
        raise DataError(Status.IGNORES_WEIGHTS.message)
    return replace(estimate, coef=unravel(estimate.coef), se=unravel(estimate.se))


def _numbers(result: Any, dtype: Any) -> Any:
    """A statistic's result, with arrays of one type for leaves."""
    if isinstance(result, Estimate):
        raise DataError("The statistic gives an Estimate, which has standard errors already. Give its coef.")
    tree = as_tree(result, dtype, name="The statistic")
    if not any(leaf.size for leaf in jax.tree.leaves(tree)):
        raise DataError("The statistic gives no numbers. It must return an array, or a tree of arrays.")
    return tree

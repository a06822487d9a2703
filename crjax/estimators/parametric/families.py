"""Parametric families: one function Λ(params, t, z) for all causes, and where to start looking for `params`."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from crjax.core.arrays import combine, pytree, static
from crjax.core.curves.hazards import failing_share
from crjax.core.errors import DataError
from crjax.core.predictors import with_intercept
from crjax.core.sample import Sample
from crjax.core.sorting import namespace

CumulativeHazard = Callable[[Any, Array, Array], Array]


class Typical(NamedTuple):
    """The middle of the data, as constants. Built-in families measure from it, so that large units cost nothing."""

    time: Float[Array, ""]
    covariates: Float[Array, " k"]


class Family:
    """Cumulative hazards in terms of working parameters, which may differ from the reported ones."""

    name: str

    def cumulative(self, params: Any, typical: Typical, time: Array, z: Array) -> Float[Array, " m"]:
        """Λ at one positive time, for one row of covariates."""
        raise NotImplementedError

    def design(self, covariates: Float[Array, "n k"], typical: Typical) -> Float[Array, "q n"]:
        """The covariates as `of_rows` takes them."""
        return covariates.T

    def of_rows(self, params: Any, typical: Typical, time: Array, design: Array) -> Float[Array, "m n"]:
        """Λ for many rows, each at its own time."""
        return jax.vmap(partial(self.cumulative, params, typical), (0, 1), 1)(time, design)

    def initial(self, rates: Float[Array, " m"], typical: Typical) -> Any:
        """Working parameters to start from, given each cause's crude rate."""
        raise NotImplementedError

    def reported(self, params: Any, typical: Typical) -> Any:
        """The same tree in the data's own units."""
        return params


# Each built-in family's parameters besides `coef`, and whether every cause has its own.
BUILT_IN = {
    "exponential": {"log_rate": True},
    "weibull": {"log_rate": True, "log_shape": True},
    "gompertz": {"log_rate": True, "slope": True},
    "linear": {"rate": True, "slope": False},
}


def template(name: str, m: int, k: int) -> dict[str, Any]:
    """A built-in family's parameter tree, filled with zeros."""
    return {"coef": np.zeros((m, k))} | {key: np.zeros((m,) if own else ()) for key, own in BUILT_IN[name].items()}


@pytree
class BuiltIn(Family):
    """One of `BUILT_IN`. It sees its parameters through linear predictors: each cause's level, and any shapes."""

    name: str = static("weibull")

    def design(self, covariates: Array, typical: Typical) -> Array:
        return with_intercept(covariates - typical.covariates)

    def coefs(self, params: Any) -> list[Array]:
        """The coefficients of the levels on the design, and then of any shapes on a constant."""
        level, *shapes = (params[key] for key in BUILT_IN[self.name])
        return [jnp.column_stack([params["coef"], level]), *(shape.reshape(-1, 1) for shape in shapes)]

    def of_predictors(self, typical: Typical, time: Array, predictors: list[Array]) -> Float[Array, "m n"]:
        """Λ for many rows, from their levels and shapes."""
        time, level, shape = time / typical.time, predictors[0], predictors[-1]
        if self.name == "linear":
            return (level + shape * time / 2) * time
        if self.name == "weibull":
            return jnp.exp(level + jnp.exp(shape) * jnp.log(time))
        return jnp.exp(level) * time * (failing_share(-shape * time) if self.name == "gompertz" else 1)

    def of_rows(self, params: Any, typical: Typical, time: Array, design: Array) -> Array:
        levels, *shapes = self.coefs(params)
        return self.of_predictors(typical, time, [combine(levels, design), *shapes])

    def cumulative(self, params: Any, typical: Typical, time: Array, z: Array) -> Array:
        level, *shapes = (params[key] for key in BUILT_IN[self.name])
        return self.of_predictors(typical, time, [level + params["coef"] @ (z - typical.covariates), *shapes])

    def initial(self, rates: Array, typical: Typical) -> Any:
        rates, zeros = rates * typical.time, template(self.name, len(rates), len(typical.covariates))
        level = {"rate": rates} if self.name == "linear" else {"log_rate": jnp.log(rates)}
        return jax.tree.map(lambda leaf: leaf.astype(rates.dtype), zeros | level)

    def reported(self, params: Any, typical: Typical) -> Any:
        unit, at_zero = typical.time, -params["coef"] @ typical.covariates
        if self.name == "linear":
            rate = (params["rate"] + at_zero) / unit
            return {"coef": params["coef"] / unit, "rate": rate, "slope": params["slope"] / unit**2}
        shape = jnp.exp(params["log_shape"]) if self.name == "weibull" else 1
        slope = {"slope": params["slope"] / unit} if self.name == "gompertz" else {}
        return params | slope | {"log_rate": params["log_rate"] + at_zero - shape * jnp.log(unit)}


@pytree
class OwnFamily(Family):
    """A user's function, which sees the data in their own units."""

    start: Any
    function: CumulativeHazard = static(None)
    name: str = static("own")

    def cumulative(self, params: Any, typical: Typical, time: Array, z: Array) -> Array:
        return jnp.asarray(self.function(params, time, z))

    def initial(self, rates: Array, typical: Typical) -> Any:
        return self.start


def split(params: Any) -> tuple[Any, Any]:
    """The effects of the covariates, which are the entry "coef" of a dict (or else None), and the rest of the tree."""
    if isinstance(params, Mapping) and "coef" in params:
        return params["coef"], {key: value for key, value in params.items() if key != "coef"}
    return None, params


def flatten(params: Any) -> Float[Array, " p"]:
    """`coef.ravel()`, then the other leaves in JAX's order."""
    return ravel_pytree(split(params))[0]


def unflatten(values: Float[Array, " p"], like: Any) -> Any:
    """The inverse of `flatten`."""
    coef, rest = ravel_pytree(split(like))[1](values)
    return rest if coef is None else {"coef": coef, **rest}


def as_tree(start: Any, dtype: Any = float) -> Any:
    """A starting tree with float arrays for leaves. A list of numbers is one array, not a branch."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, Number) or is_array(item) for item in node)

    try:
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype), start, is_leaf=is_array)
    except (TypeError, ValueError) as error:
        raise DataError(f"start must be a tree, such as a dict, of numbers and arrays: {error}") from error


def choose_family(family: Any, start: Any, sample: Sample) -> Family:
    """The family that the options describe, once it is known to suit the sample."""
    if isinstance(family, str) and family in BUILT_IN:
        if start is not None:
            raise DataError(f"start is for a family of your own; {family!r} finds its own. Leave it out.")
        return BuiltIn(family)
    if not callable(family):
        raise DataError(
            f"family must be one of {', '.join(map(repr, BUILT_IN))}, or a function cumulative_hazard(params, t, z), "
            f"not {family!r}."
        )
    start, (m, k) = as_tree(start, sample.time.dtype), (sample.n_causes, sample.covariates.shape[1])
    if not any(leaf.size for leaf in jax.tree.leaves(start)):
        raise DataError("A family of your own needs start=, the tree of parameters from which to search.")
    sizes = f"The data have {m} causes and {k} covariates."
    coef = split(start)[0]
    if coef is not None and getattr(coef, "shape", None) not in ((m, k), (k,)):
        raise DataError(f"start['coef'] must be an array of shape {(m, k)}, or {(k,)} if the causes share it. {sizes}")
    time, z = (jax.ShapeDtypeStruct(shape, sample.time.dtype) for shape in ((), (k,)))
    try:
        shape = jax.eval_shape(lambda *arguments: jnp.asarray(family(*arguments)), start, time, z).shape
    except (TypeError, ValueError, LookupError) as error:
        raise DataError(
            f"The family failed when called with start, one time and {k} covariates: {error!r}. {sizes} "
            "Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
    if shape != (m,):
        raise DataError(f"The family must return one cumulative hazard for each cause, not shape {shape}. {sizes}")
    return OwnFamily(start, family)

"""Parametric families: one function Λ(params, t, z) for all causes, and where to start looking for `params`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from crjax.core.arrays import combine, is_traced, pytree, static
from crjax.core.errors import DataError
from crjax.core.numerics.predictors import with_intercept
from crjax.core.sample import Sample
from crjax.core.tracing.bindings import Bound
from crjax.core.tracing.closures import Opened
from crjax.estimators.optimise import as_tree
from crjax.estimators.parametric.distributions import BUILT_IN, Distribution

CumulativeHazard = Callable[[Any, Array, Array], Array]  # from parameters, one time and (k,) covariates to (m,) Λ


class Typical(NamedTuple):
    """The middle of the data, as constants. Built-in families measure from it, so that large units cost nothing."""

    time: Float[Array, ""]
    covariates: Float[Array, " k"]


class Family:
    """Cumulative hazards in terms of working parameters, which may differ from the reported ones."""

    linear = False  # whether it is the built-in family of that name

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

    def working(self, reported: Any, typical: Typical) -> Any:
        """The inverse of `reported`."""
        return reported


@pytree
class BuiltIn(Family):
    """A family with one of the laws of `BUILT_IN` for each cause.

    It sees its parameters through linear predictors: each cause's level, which covariates add to, and any shape. Each
    leaf of its tree besides `coef` has an entry for every cause whose law has that parameter.
    """

    names: tuple[str, ...] = static(())

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.names[0] == "linear"

    @property
    def laws(self) -> list[Distribution]:
        return [BUILT_IN[name] for name in self.names]

    def owners(self) -> dict[str, list[int]]:
        """The causes that have each parameter, in the order in which JAX flattens them: the levels come first."""
        keys = sorted({key for law in self.laws for key in (law.level, law.shape) if key})
        return {key: [j for j, law in enumerate(self.laws) if key in (law.level, law.shape)] for key in keys}

    def template(self, k: int) -> dict[str, Any]:
        """The parameter tree, filled with zeros."""
        tree = {"coef": np.zeros((len(self.names), k))} | {key: np.zeros(len(js)) for key, js in self.owners().items()}
        return tree | ({"slope": np.zeros(())} if self.linear else {})

    def indices(self, k: int) -> tuple[np.ndarray, dict[int, int]]:
        """Where things stand in the flattened parameters: each cause's k effects and then its level; and any shapes.

        The first is an (m, k + 1) array, and the second a dict by cause.
        """
        m = len(self.names)
        owners = self.owners() | ({"slope": [0]} if self.linear else {})
        slots: list[Any] = [(key, j) for key, causes in owners.items() for j in causes]
        levels = [m * k + slots.index((law.level, j)) for j, law in enumerate(self.laws)]
        shapes = {j: m * k + slots.index((law.shape, j)) for j, law in enumerate(self.laws) if (law.shape, j) in slots}
        return np.column_stack([np.arange(m * k).reshape(m, k), levels]), shapes

    def cause_of_each(self, k: int) -> np.ndarray:
        """The cause that each of the flattened parameters belongs to. It does not apply to the family `linear`."""
        return np.concatenate([np.arange(len(self.names)).repeat(k), *self.owners().values()]).astype(int)

    def design(self, covariates: Array, typical: Typical) -> Array:
        return with_intercept(covariates - typical.covariates)

    def coefs(self, params: Any) -> list[Array]:
        """The coefficients of the levels on the design, and then of any shapes on a constant."""
        flat = flatten(params)
        levels, shapes = self.indices(params["coef"].shape[1])
        return [flat[levels], *([flat[np.array(list(shapes.values()))[:, None]]] if shapes else [])]

    def _by_cause(self, levels: Array, shapes: Array) -> list[tuple[Distribution, Array, Any]]:
        """Each cause's law, level and shape."""
        rows = {j: row for row, j in enumerate(self.indices(0)[1])}
        return [(law, levels[j], shapes[rows.get(j, 0)] if law.shape else None) for j, law in enumerate(self.laws)]

    def of_predictors(self, typical: Typical, time: Array, predictors: list[Array]) -> Float[Array, "m n"]:
        """Λ for many rows, from their levels and shapes."""
        time = time / typical.time
        levels = predictors[0]
        shapes = predictors[-1]
        if len(set(self.names)) == 1:
            return self.laws[0].cumulative(time, levels, shapes)
        return jnp.stack([law.cumulative(time, level, shape) for law, level, shape in self._by_cause(levels, shapes)])

    def of_rows(self, params: Any, typical: Typical, time: Array, design: Array) -> Array:
        levels, *shapes = self.coefs(params)
        return self.of_predictors(typical, time, [combine(levels, design), *shapes])

    def _at(self, params: Any, z: Array) -> list[Array]:
        """The predictors of one row, whose covariates are measured from the same origin as `params`."""
        levels, *shapes = self.coefs(params)
        return [levels[:, -1] + levels[:, :-1] @ z, *(shape[:, 0] for shape in shapes)]

    def cumulative(self, params: Any, typical: Typical, time: Array, z: Array) -> Array:
        return self.of_predictors(typical, time, self._at(params, z - typical.covariates))

    def _tree(self, coef: Array, pairs: list[tuple[Array, Any]]) -> dict[str, Array]:
        """The parameter tree, from the effects and each cause's pair of a level and a shape."""
        tree = {
            key: jnp.stack([pairs[j][key == self.laws[j].shape] for j in causes])
            for key, causes in self.owners().items()
        }
        return {"coef": coef} | tree | ({"slope": tree["slope"][0]} if self.linear else {})

    def initial(self, rates: Array, typical: Typical) -> Any:
        signs = np.array([-1 if law.accelerated else 1 for law in self.laws], rates.dtype)
        rates = rates * typical.time
        levels = rates if self.linear else signs * jnp.log(rates)
        coef = jnp.zeros_like(rates[:, None] * typical.covariates)
        return self._tree(coef, [(level, jnp.zeros_like(level)) for level in levels])

    def reported(self, params: Any, typical: Typical) -> Any:
        at_zero = self._at(params, -typical.covariates)
        pairs = [
            law.in_units(level, shape, typical.time) for law, level, shape in self._by_cause(at_zero[0], at_zero[-1])
        ]
        return self._tree(params["coef"] / (typical.time if self.linear else 1), pairs)

    def working(self, reported: Any, typical: Typical) -> Any:
        return self.reported(reported, Typical(1 / typical.time, -typical.covariates))


@pytree
class OwnFamily(Family):
    """A user's function, which sees the data in their own units."""

    start: Any
    function: CumulativeHazard = static(None)
    opened: Opened | None = None  # replaces `function` if that closes over values that are being traced

    def cumulative(self, params: Any, typical: Typical, time: Array, z: Array) -> Array:
        return jnp.asarray((self.opened or self.function)(params, time, z))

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


def built_in_name(name: Any) -> str | None:
    """The key of `BUILT_IN` that a name spells, as "Log-logistic" does."""
    key = "".join(filter(str.isalpha, name.lower())) if isinstance(name, str) else None
    return key if key in BUILT_IN else None


def family_names(family: Any, causes: Sequence[Any]) -> tuple[str, ...]:
    """Each cause's built-in family, from one name, a list of them, or a dict whose keys are the `causes`."""
    if isinstance(family, Mapping):
        if missing := [cause for cause in causes if cause not in family]:
            raise DataError(f"family names none for the cause {missing[0]!r}. Give one for every cause.")
        if unknown_causes := [key for key in family if key not in causes]:
            raise DataError(f"family names the cause {unknown_causes[0]!r}, but the causes are {list(causes)}.")
        family = [family[cause] for cause in causes]
    given = list(family) if isinstance(family, list | tuple) else [family] * len(causes)
    if len(given) != len(causes):
        raise DataError(f"family lists {len(given)} families, but there are {len(causes)} causes. Give one for each.")
    if unknown := [name for name in given if built_in_name(name) is None]:
        raise DataError(
            f"family must be one of {', '.join(map(repr, BUILT_IN))}; a dict with one of those for each cause; or a "
            f"function cumulative_hazard(params, t, z) for all causes, not {unknown[0]!r}."
        )
    names = tuple(str(built_in_name(name)) for name in given)
    if "linear" in names and len(set(names)) > 1:
        raise DataError("The causes of the family 'linear' share a slope, so it is for all of them or for none.")
    return names


def choose_family(family: Any, start: Any, sample: Sample) -> Family:
    """The family that the options describe, once it is known to suit the sample."""
    if not callable(family):
        names = family_names(family, range(1, sample.n_causes + 1))
        if start is not None:
            raise DataError(f"start is for a family of your own; {names[0]!r} finds its own. Leave it out.")
        return BuiltIn(names)
    start = as_tree(start, sample.time.dtype)
    m, k = sample.n_causes, sample.covariates.shape[1]
    if not any(leaf.size for leaf in jax.tree.leaves(start)):
        raise DataError("A family of your own needs start=, the tree of parameters from which to search.")
    sizes = f"The data have {m} causes and {k} covariates."
    coef = split(start)[0]
    if coef is not None and getattr(coef, "shape", None) not in ((m, k), (k,)):
        raise DataError(f"start['coef'] must be an array of shape {(m, k)}, or {(k,)} if the causes share it. {sizes}")
    time, z = (jax.ShapeDtypeStruct(shape, sample.time.dtype) for shape in ((), (k,)))
    bound = Bound(family)
    try:
        opened = Opened.of(lambda *arguments: jnp.asarray(bound(*arguments), time.dtype), start, time, z)
        shape = jax.eval_shape(opened.__call__, start, time, z).shape
    except (TypeError, ValueError, LookupError) as error:
        raise DataError(
            f"The family failed when called with start, one time and {k} covariates: {error!r}. {sizes} "
            "Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
    if shape != (m,):
        raise DataError(f"The family must return one cumulative hazard for each cause, not shape {shape}. {sizes}")
    return OwnFamily(start, opened=opened) if is_traced(opened) else OwnFamily(start, bound)

"""What a study draws its samples from."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.core.curves.accumulation import Hazards, probability_states
from crjax.core.errors import DataError
from crjax.core.model import INTEGRALS, KINDS
from crjax.core.sample import Sample
from crjax.runtime.settings import compile_with_own_settings, own_settings
from crjax.simulate.checks import option

CumulativeHazards = Callable[[Array, Array], Any]

# What the docstrings of the ready-made designs have in common.
SHARED_ARGUMENTS = """
Args:
    n: the number of rows in each sample.
"""

_STEPS = 8192  # in the quadrature for true incidences, whose error falls with the square of this number


@dataclass(frozen=True, eq=False)
class Design:
    """A way to draw samples, and the truth behind them.

    Args:
        draw: a pure JAX function from a random key to a `Sample`.
        truth: the true coefficients, shaped like an estimate's `coef`; NaN where there is no true value.
        terms: the k covariates' names; "z1", "z2", ... by default.
        causes: the m causes' names; 1, 2, ... by default.
        cumulative_hazards: a function from one time and (k,) covariates to the (m,) true Λⱼ. Only `curves` needs it.

    Example:
        >>> import crjax, jax
        >>> def draw(key):
        ...     z, time = jax.random.exponential(key, (2, 50))
        ...     return crjax.Sample.from_arrays(time / (1 + z), z > -1, z, n_causes=1)
        >>> crjax.simulate.Design(draw, [[1]]).truth
        array([[1.]])
    """

    draw: Callable[[Array], Sample]
    truth: Any
    _: KW_ONLY
    terms: Sequence[str] | None = None
    causes: Sequence[str] | None = None
    cumulative_hazards: CumulativeHazards | None = None

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise DataError(f"draw must be a function from a random key to a crjax.Sample, not {self.draw!r}.")
        object.__setattr__(self, "truth", as_numbers("truth", self.truth))
        for field in ("terms", "causes"):
            if (given := getattr(self, field)) is not None:
                names = (given,) if isinstance(given, str) else tuple(map(str, given))
                if len(set(names)) < len(names):
                    raise DataError(f"{field} must all differ, but are {list(names)}.")
                object.__setattr__(self, field, names)

    def curves(self, profile: Any, times: Any, *, kind: str = "incidence") -> np.ndarray:
        """The true curves for one profile, to use as a study's `truth`.

        Args:
            profile: the (k,) covariates; None or an empty list if the design has none.
            times: the times at which to evaluate the curves. They must be finite and not negative.
            kind: "incidence", "survival", "cumulative_hazard", "net_survival", "hazard", "time_lost" or
                "restricted_mean".

        Returns:
            An array of shape (times, m), with a column for each cause; or (times, 1) for "survival" and
            "restricted_mean".

        Example:
            >>> import crjax
            >>> crjax.simulate.designs.bordes_2014().curves([0], [1, 2], kind="cumulative_hazard").tolist()
            [[1.25, 1.25], [3.0, 3.0]]
        """
        if (cumulative_hazards := self.cumulative_hazards) is None:
            raise DataError("This design does not know its true curves. Give Design its cumulative_hazards.")
        option("kind", kind, dict.fromkeys(KINDS))
        profile = as_numbers("profile", [] if profile is None else profile).reshape(-1)
        times = as_numbers("times", times).reshape(-1)
        if not (np.isfinite(times) & (times >= 0)).all():
            raise DataError(f"times must be finite and not negative, but are {times.tolist()}.")
        if self.terms is not None and len(profile) != len(self.terms):
            raise DataError(f"The profile needs one value for each of {list(self.terms)}, but has {len(profile)}.")
        with own_settings():
            curve = partial(_true_curve, lambda time: jnp.asarray(cumulative_hazards(time, jnp.asarray(profile))), kind)
            return np.asarray(compile_with_own_settings(jax.jit(partial(jax.lax.map, curve)), times)(times))


def _true_curve(cumulative: Callable[[Array], Array], kind: str, time: Array) -> Array:
    """A curve's values at one time, from a function that gives the causes' cumulative hazards."""
    if kind == "hazard":
        return jax.jacfwd(cumulative)(time)
    if kind in ("incidence", *INTEGRALS):
        knots = time * np.linspace(0, 1, _STEPS + 1) ** 3  # steps shrink toward 0, where a hazard may be unbounded
        states = probability_states(Hazards(jnp.diff(jax.vmap(cumulative)(knots), axis=0)), product=False)
        # The states are each cause's incidence, and then survival.
        by_state = states[-1] if kind == "incidence" else jnp.trapezoid(states, knots, axis=0)
        return by_state[-1:] if kind == "restricted_mean" else by_state[:-1]
    values = cumulative(time)
    if kind == "cumulative_hazard":
        return values
    return jnp.exp(-values.sum(keepdims=True) if kind == "survival" else -values)


def as_numbers(name: str, values: Any) -> np.ndarray:
    """The argument `name` as a new float64 array. Anything that is not numbers raises a `DataError`."""
    try:
        if values is not None:
            with own_settings():  # the values may be a JAX array on a device
                return np.array(values, float)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be an array of numbers, not {values!r}.")

"""What a study needs to know of a program, read from its StableHLO text."""

import hashlib
import re
from functools import cache
from math import prod
from typing import Any, NamedTuple

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

_SYMBOL = r'@(?:"[^"]*"|[\w.$-]+)'  # a function's name in StableHLO
_LAPACK_COST = 30  # a bound on any decomposition's operations, in units of a matrix's elements times its longer side


class Summary(NamedTuple):
    """A program's identity and size."""

    digest: str | None  # None if it calls out to Python or to foreign code, which its text does not describe
    largest_array: int  # the number of its elements
    lapack_work: int  # a bound on the operations in one LAPACK call


def summarise(jitted: Any, *arguments: Any) -> Summary:
    """Lower a jitted function for a CPU, without compiling it."""
    try:
        # Unlike a plain lowering, an export always holds the values of the constants inside inner functions.
        exported = jax.export.export(jitted, platforms=["cpu"])(*arguments)
    except (NotImplementedError, ValueError):
        text = jitted.lower(*arguments).as_text()
        digest = None
    else:
        with mlir.make_ir_context():
            text = str(ir.Module.parse(exported.mlir_module()).operation.get_asm(enable_debug_info=False))
        digest = _digest(text)
    lapack_shapes = _shapes("\n".join(re.findall(r"custom_call @lapack_.* : \((.*)\) ->", text)))
    work = max((_LAPACK_COST * prod(shape) * max(shape[-2:]) for shape in lapack_shapes if len(shape) > 1), default=1)
    return Summary(digest, max([1, *map(prod, _shapes(text))]), max(1, work))


def _shapes(text: str) -> list[list[int]]:
    """The distinct shapes of the arrays in some StableHLO text."""
    return [list(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<(\d+(?:x\d+)*)x", text))]


def _digest(text: str) -> str:
    """A digest of a program's StableHLO text, which is the same for the same operations.

    Each function's name is replaced by the digest of its body, because names, and how many copies of a function there
    are, depend on JAX's caches.
    """
    # A product in float64 is the same at any precision, so the precision is left out of the digest.
    text = re.sub(r", precision = \[HIGHEST, HIGHEST\](?=.*f64>$)", "", text, flags=re.MULTILINE)
    bodies = dict(re.findall(rf"^  func\.func (?:\w+ )?({_SYMBOL})(.*?)^  }}$", text, re.MULTILINE | re.DOTALL))

    @cache
    def digest(name: str) -> str:
        body = re.sub(_SYMBOL, lambda symbol: digest(symbol[0]) if symbol[0] in bodies else symbol[0], bodies[name])
        return hashlib.sha256(body.encode()).hexdigest()

    return digest("@main")

"""Simulation studies."""

from crjax.simulate import designs
from crjax.simulate._design import Design

__all__ = ["Design", "designs"]

"""Simulation studies: a design and some estimators in, performance measures with Monte Carlo errors out."""

from crjax.simulate import designs, papers
from crjax.simulate._design import Design
from crjax.simulate._estimators import numpy_estimator
from crjax.simulate._grid import Grid, grid
from crjax.simulate._hiding import hide_causes
from crjax.simulate._load import load
from crjax.simulate._results import Study
from crjax.simulate._study import study

__all__ = ["Design", "Grid", "Study", "designs", "grid", "hide_causes", "load", "numpy_estimator", "papers", "study"]

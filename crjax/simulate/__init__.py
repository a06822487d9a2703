"""Simulation studies: a design and some estimators in, performance measures with Monte Carlo errors out."""

from crjax.simulate import designs, papers
from crjax.simulate.designs.design import Design
from crjax.simulate.designs.hiding import hide_causes
from crjax.simulate.grids import Grid, grid
from crjax.simulate.loading import load
from crjax.simulate.planning import sample_size
from crjax.simulate.results import Study
from crjax.simulate.runner.estimators import numpy_estimator
from crjax.simulate.studies import study

__all__ = [
    "Design",
    "Grid",
    "Study",
    "designs",
    "grid",
    "hide_causes",
    "load",
    "numpy_estimator",
    "papers",
    "sample_size",
    "study",
]

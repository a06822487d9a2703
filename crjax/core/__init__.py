"""The array-level machinery that every estimator shares. Nothing here knows tables, files or labels.

The shapes in annotations use the same letters throughout: n rows, m causes, k covariates, p coefficients, q columns of
a working design or parameters of any kind, t requested times, g knots of a curve, and c columns of a curve or classes
of a model. "points" are those of a `Timeline`. An axis that is marked `#` may have length 1, and is then broadcast. The
symbols J, r, π and h are those of docs/methods.md.
"""

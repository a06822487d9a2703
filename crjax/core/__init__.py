"""The array-level machinery that every estimator shares. Nothing here knows tables, files or labels."""

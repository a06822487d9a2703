"""Blank covariates: which they are, how each column is modelled, and the tables that have them filled in."""

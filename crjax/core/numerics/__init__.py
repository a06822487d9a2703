"""Numerical tools that know no statistics: work in blocks, sorting, derivatives by row, and Newton's method."""

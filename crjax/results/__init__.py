"""A solved analysis, and the numbers that are asked of it."""

"""Compiling studies for an A100, on a machine that has no GPU. `.ci/gpu` installs what this needs, and runs it."""

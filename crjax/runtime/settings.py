"""The JAX settings under which tables and studies run, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def own_settings() -> Iterator[None]:
    """crjax's settings, in this thread."""
    with jax.enable_x64(True):
        yield

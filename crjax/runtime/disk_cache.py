"""Compiled programs kept on disk, so that another process neither traces nor compiles.

JAX's own cache is keyed by the lowered program, and tracing and lowering take most of a small fit's time. This one is
keyed by what determines the program: the arguments' structure and shapes, the source, the versions and the processor.
"""

import copyreg
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from crjax.runtime.atomic import write_whole
from crjax.runtime.versions import SOURCE, UNKNOWN, installed

_MOST_PROGRAMS = 500  # each file is up to a megabyte or so

# In jax 0.12.1 an array's type has a layout, whose default is a singleton that pickling would copy. The results of a
# stored program would then have types that equal no others, and any later program that took them would fail to trace.
_LAYOUT = getattr(jax.core.ShapedArray((), bool), "layout", None)
if _LAYOUT is not None and getattr(sys.modules[type(_LAYOUT).__module__], "AutoLayout", None) is _LAYOUT:
    copyreg.pickle(type(_LAYOUT), lambda _: "AutoLayout")


def default_folder() -> Path | None:
    """The cache's folder: `CRJAX_CACHE`, or else "crjax" in the user's cache folder.

    It is None if `CRJAX_CACHE` is "", or if the folder cannot be made or is not safe to load from.
    """
    try:
        given = os.environ.get("CRJAX_CACHE")
        if given == "":
            return None
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "crjax")).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The files hold machine code, so nobody else may be able to write them.
    return None if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022) else folder


@cache
def _surroundings() -> str | None:
    """All that decides a program besides its function and arguments, as text; None if any version is unknown."""
    libraries = installed("optax") | {module.__name__: module.__version__ for module in (jax, jaxlib, np, scipy)}
    if UNKNOWN in (SOURCE, *libraries.values()):
        return None
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return repr((SOURCE, libraries, sys.version, processor, os.cpu_count(), settings))


def _is_ours(value: Any) -> bool:
    """Whether a pytree's structure holds only crjax's classes and plain constants, so that its `repr` identifies it."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, constants = value.node_data() or (tuple, None)
        known = kind.__module__.partition(".")[0] in ("crjax", "builtins")
        return known and _is_ours(constants) and all(map(_is_ours, value.children()))
    return all(map(_is_ours, value)) if isinstance(value, tuple | list) else isinstance(value, str | int | float | None)


def _serialiser() -> Any:
    """JAX's serialiser, which is experimental. It is imported late, so that a JAX without it loses only this cache."""
    return import_module("jax.experimental.serialize_executable")


def load_or_compile(key: tuple[Any, ...], compile_it: Callable[[], Any]) -> Any:
    """Load the program for `key` from disk, or else compile it and store it.

    The key is a function of crjax, its arguments' pytree structure, and any further details. A user's own code is not
    in the key, so a program that holds any is not stored.
    """
    function, structure, *details = key
    if jax.default_device.value is not None or not _is_ours(structure):
        return compile_it()
    return on_disk((function.__module__, function.__name__, structure, details), jax.devices()[0], compile_it)


def on_disk(description: tuple[Any, ...], device: Any, compile_it: Callable[[], Any]) -> Any:
    """Load the program that `description` identifies, or else compile it and store it.

    Only programs for a CPU are stored. A file is the 32 bytes of a SHA-256 digest, followed by the pickle that it is
    the digest of. A damaged or unwritable file costs only time.
    """
    if device.platform != "cpu" or _surroundings() is None or (folder := default_folder()) is None:
        return compile_it()
    identity = repr((description, device.id, _surroundings()))
    path = folder / f"{hashlib.sha256(identity.encode()).hexdigest()}.program"
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            with suppress(OSError):
                path.touch()  # the files that were least recently used are the first to be deleted
            code, inputs, outputs = pickle.loads(stored[32:])
            return _serialiser().deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
    compiled = compile_it()
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return compiled  # a program that came from JAX's own cache would be stored without its machine code
    with suppress(Exception):
        packed = pickle.dumps(_serialiser().serialize(compiled))
        write_whole(path, lambda file: file.write(hashlib.sha256(packed).digest() + packed))
        for old in sorted(folder.glob("*.program"), key=os.path.getmtime)[:-_MOST_PROGRAMS]:
            old.unlink()
    return compiled

"""Compiled programs kept on disk, so that a second run of the command line neither traces nor compiles.

JAX's own cache is keyed by the lowered program, and tracing and lowering take most of a small fit's time. This one is
keyed by what determines the program: the arguments' structure and shapes, the source, the versions and the processor.
"""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from crjax.runtime.atomic import write_whole
from crjax.runtime.settings import compile_with_own_settings

_KEPT = 200  # programs, of about a megabyte each


def default_folder() -> Path | None:
    """`CRJAX_CACHE`, or crjax in the user's cache folder. None if that is set to "" or is not safe to load from."""
    try:
        given = os.environ.get("CRJAX_CACHE")
        if given == "":
            return None
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "crjax"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The files hold machine code, so nobody else may be able to write them.
    return None if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022) else folder


@cache
def _surroundings() -> str:
    package, processor = Path(__file__).parents[1], platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    sources = sorted(path for part in ("core", "estimators", "runtime") for path in (package / part).rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return repr((digest, jax.__version__, jaxlib.__version__, sys.version, processor, os.cpu_count(), settings))


def load_or_compile(folder: Path, jitted: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """`jitted`, compiled for these arguments. A file that is damaged or cannot be written costs only time."""
    leaves, structure = jax.tree.flatten(arguments)
    identity = repr((jitted.__module__, jitted.__name__, structure, [jax.typeof(leaf) for leaf in leaves]))
    if " at 0x" in identity or jax.default_backend() != "cpu":  # an address does not identify a function
        return compile_with_own_settings(jitted, *arguments)
    path = folder / f"{hashlib.sha256((identity + _surroundings()).encode()).hexdigest()}.program"
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            code, inputs, outputs = pickle.loads(stored[32:])
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    compiled = compile_with_own_settings(jitted, *arguments)
    with suppress(OSError):
        packed = pickle.dumps(serialize_executable.serialize(compiled))
        write_whole(path, lambda file: file.write(hashlib.sha256(packed).digest() + packed))
        for old in sorted(folder.glob("*.program"), key=os.path.getmtime)[:-_KEPT]:
            old.unlink()
    return compiled

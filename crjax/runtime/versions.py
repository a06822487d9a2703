"""What identifies the code that is running: crjax's own source, and the versions of its libraries."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from importlib.resources.abc import Traversable

UNKNOWN = "unknown"


def installed(*packages: str) -> dict[str, str]:
    """Each package's version, or `UNKNOWN`."""
    versions = dict.fromkeys(packages, UNKNOWN)
    for package in packages:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


def source_digest(package: Traversable) -> str:
    """A digest of a package's modules, in a folder or a zip. It is `UNKNOWN` if their source cannot all be read."""
    try:
        modules = dict(_modules(package, ""))
    except OSError:
        return UNKNOWN
    if "/__init__.py" not in modules or not all(name.endswith(".py") for name in modules):
        return UNKNOWN
    return hashlib.sha256(b"".join(name.encode() + modules[name] for name in sorted(modules))).hexdigest()


def _modules(folder: Traversable, within: str) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file that Python could import. An editor's own, such as .#fit.py, is not one."""
    for entry in folder.iterdir():
        stem, _, suffix = entry.name.partition(".")
        if stem.isidentifier() and suffix in ("py", "pyc") and entry.is_file():
            yield f"{within}/{entry.name}", entry.read_bytes()
        elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry, f"{within}/{entry.name}")


# The digest identifies this crjax, whatever its version number. It is taken on import, because the files may be
# upgraded while the process runs.
SOURCE = source_digest(files("crjax"))

"""A study's folder: a manifest, and one file for each finished chunk.

The layout is documented in docs/checkpoints.md. Every version of crjax must read every earlier format.
"""

import hashlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from statistics import mode
from typing import Any, NoReturn

import jax
import numpy as np

from crjax.core.errors import DataError, warn
from crjax.runtime.atomic import write_whole
from crjax.simulate.runner.records import Records, Target
from crjax.simulate.runner.workers import versions

FORMAT = 1
MANIFEST = "study.json"
_CHUNK = re.compile(r"chunk-(\d{10})-(\d{10})\.npz")
_DAMAGE = (ValueError, KeyError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)

Chunks = dict[range, Records]
# From the stored replicates' numbers and records, and some estimators' names, to how one of them now differs.
Disagreement = Callable[[np.ndarray, Records, list[str]], str | None]


def as_folder(path: Any) -> Path:
    """A path that is, or could become, a folder."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise DataError(f"A checkpoint is the path of a folder, not {path!r}.")
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise DataError(f"A checkpoint is a folder, but {str(folder)!r} is a file.")
    return folder


class Checkpoint:
    """A folder and its manifest."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest, self.seed = folder, manifest, int(manifest["seed"])
        self.targets = {entry["name"]: _target(entry) for entry in manifest["estimators"]}
        self.fingerprints = {entry["name"]: entry["fingerprint"] for entry in manifest["estimators"]}
        self.id, self.design, self.versions = manifest["id"], manifest["design"], dict(manifest["versions"])
        self.rows = int(manifest["rows"]) if "rows" in manifest else None

    @classmethod
    def describe(
        cls,
        folder: Path,
        seed: int,
        design: str,
        fingerprints: Mapping[str, str | None],
        targets: Mapping[str, Target],
        rows: int | None,
    ) -> "Checkpoint":
        """The checkpoint that a study would have. Nothing is read or written."""
        identity = json.dumps([seed, design, sorted(fingerprints.items())])
        entries = [
            {"name": name, "fingerprint": fingerprints[name], "key": str(sorted(targets).index(name))}
            | {field: value for field, value in target._asdict().items() if value is not None}
            | {"truth": np.where(np.isfinite(target.truth), target.truth, np.array(None)).tolist()}
            for name, target in targets.items()
        ]
        manifest = {"format": FORMAT, "id": hashlib.sha256(identity.encode()).hexdigest(), "seed": seed}
        manifest |= {} if rows is None else {"rows": rows}
        return cls(folder, manifest | {"versions": versions(), "design": design, "estimators": entries})

    @classmethod
    def open(cls, folder: Path) -> "Checkpoint":
        """The checkpoint in a folder."""
        path = folder / MANIFEST
        if not path.is_file():
            inner = sorted(found.parent.name for found in folder.glob(f"*/{MANIFEST}"))
            hint = f" It holds studies that do not make one grid: load each, such as {inner[0]!r}." if inner else ""
            raise DataError(f"There is no study in {str(folder)!r}: it has no {MANIFEST}.{hint}")
        try:
            manifest = json.loads(path.read_bytes())
            if (found := manifest["format"]) <= FORMAT:
                return cls(folder, manifest)
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"{str(path)!r} is damaged, or is not a study's. If you remove it and run the same study again, it is "
                "written afresh and the chunks are kept."
            ) from error
        raise DataError(f"{str(folder)!r} has format {found}, and this crjax reads up to {FORMAT}. Upgrade crjax.")

    def resume(self, disagreement: Disagreement) -> Chunks:
        """Claim the folder for this study, and return its sound chunks. Another study's folder is left untouched.

        The chunks keep their `id`, so taking over a folder is one atomic write of the manifest.
        """
        stored = Checkpoint.open(self.folder) if (self.folder / MANIFEST).exists() else None
        if stored is not None and stored.seed != self.seed:
            self._refuse(f"was made with seed {stored.seed}, not {self.seed}")
        if stored is not None and stored.fingerprints.keys() != self.fingerprints.keys():
            self._refuse(f"was made with the estimators {list(stored.fingerprints)}, not {list(self.fingerprints)}")
        owner, chunks, damaged = self._read(None if stored is None else stored.id)
        if stored is None:
            changed = [] if owner == self.id else list(self.fingerprints)
        else:
            same = stored.fingerprints if stored.design == self.design else {}
            changed = [name for name, mine in self.fingerprints.items() if same.get(name, "") != mine]
        doubted = [name for name, mine in self.fingerprints.items() if name in changed or mine is None]
        if chunks and doubted and (difference := disagreement(*joined(chunks), doubted)):
            self._refuse_other(stored, difference)
        if changed and damaged and not chunks:
            self._refuse_other(stored, "no chunk can be compared with this study")

        if chunks or not changed:
            self.id = self.manifest["id"] = owner
        write_json(self.folder / MANIFEST, self.manifest)
        for path in damaged:
            path.unlink(missing_ok=True)
            warn(f"The chunk {str(path)!r} was damaged. Its replicates are run again.")
        if chunks and changed:
            warn(
                f"The checkpoint {str(self.folder)!r} was made by code that traces differently, as after an upgrade or "
                "on another device. Stored replicates were recomputed and agree to rounding, so the study carries on. "
                "If you changed the design or an estimator in a way that shows only rarely, use a new folder."
            )
        return chunks

    def _refuse_other(self, stored: "Checkpoint | None", difference: str) -> NoReturn:
        if stored is None:
            raise DataError(
                f"A chunk in {str(self.folder)!r} belongs to another study ({difference}). Move the chunks, or give "
                "this study a new folder."
            )
        reason = f"was made with another {'estimator' if stored.design == self.design else 'design'} ({difference})"
        if stored.versions != self.versions:
            then = ", ".join(f"{package} {number}" for package, number in stored.versions.items())
            reason += f", or else the same code gave other results under {then}; install those to add to it"
        self._refuse(reason)

    def _refuse(self, reason: str) -> NoReturn:
        raise DataError(
            f"The checkpoint {str(self.folder)!r} {reason}. It has not been changed, and "
            f"crjax.simulate.load({str(self.folder)!r}) reads its results. Give this study a new folder."
        )

    def read(self) -> tuple[Chunks, list[Path]]:
        """The sound chunks, and the files of the damaged ones."""
        return self._read(self.id)[1:]

    def _read(self, owner: str | None) -> tuple[str, Chunks, list[Path]]:
        """The same, after the `id` that all must have: `owner` or, if the manifest is lost, the commonest."""
        chunks, damaged, owners = {}, [], {}
        for path in sorted(self.folder.glob("chunk-*.npz")):
            if not (found := _CHUNK.fullmatch(path.name)):
                continue
            span = range(int(found[1]), int(found[2]))
            content = path.read_bytes()  # a file that cannot be read is not thereby damaged
            try:
                arrays = _read_archive(content)
                owners[path] = str(arrays["id"])
                chunks[span] = self._records(arrays, span)
            except _DAMAGE:
                damaged.append(path)
        owner = owner or mode(owners.values() or [self.id])
        for path in owners:
            if owners[path] != owner:
                raise DataError(f"{str(path)!r} belongs to another study. Move it, or give this study a new folder.")
        return owner, chunks, damaged

    def _records(self, arrays: dict[str, np.ndarray], span: range) -> Records:
        if arrays["span"].tolist() != [span.start, span.stop] or sorted(arrays) != arrays["names"].tolist():
            raise ValueError("The chunk does not hold what its name says.")
        keys = {entry["key"]: entry["name"] for entry in self.manifest["estimators"]}
        if {name.partition(".")[0] for name in arrays if "." in name} != keys.keys():
            raise ValueError("The chunk holds other estimators.")
        return {
            name: {k.removeprefix(f"{key}."): values for k, values in arrays.items() if k.startswith(f"{key}.")}
            for key, name in keys.items()
        }

    def save(self, span: range, records: Records) -> None:
        """Write one chunk."""
        arrays: dict[str, Any] = {"id": self.id, "span": np.array([span.start, span.stop], np.int64)}
        for entry in self.manifest["estimators"]:
            arrays |= {f"{entry['key']}.{field}": values for field, values in records[entry["name"]].items()}
        arrays["names"] = sorted([*arrays, "names"])
        write_whole(self.folder / f"chunk-{span.start:010}-{span.stop:010}.npz", lambda file: np.savez(file, **arrays))


def joined(chunks: Chunks, below: float = np.inf) -> tuple[np.ndarray, Records]:
    """The numbers and records of the chunks' replicates, in order. Chunks overlap if two runs shared a folder."""
    indices, first = np.unique(np.concatenate([np.arange(s.start, s.stop) for s in chunks]), return_index=True)
    rows = first[indices < below]
    return indices[: len(rows)], jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *chunks.values())


def write_json(path: Path, content: Any) -> None:
    """Write a manifest, and make its folder."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, lambda file: file.write(json.dumps(content, indent=1).encode()))
    except OSError as error:
        raise DataError(f"The checkpoint {str(path.parent)!r} cannot be written: {error.strerror}.") from error


def _read_archive(content: bytes) -> dict[str, np.ndarray]:
    """Each member is read to its end first, so that its checksum is verified before any of it is believed."""
    with zipfile.ZipFile(BytesIO(content)) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    return {name: np.load(BytesIO(member), allow_pickle=False) for name, member in members.items()}


def _target(entry: Mapping[str, Any]) -> Target:
    truth = np.array(entry["truth"], float)
    return Target(truth, list(entry["causes"]), list(entry["terms"]), entry["axes"], entry.get("level"))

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
# What reading a truncated or corrupted chunk can raise.
_DAMAGE = (ValueError, KeyError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)

Chunks = dict[range, Records]  # the records of each chunk, by the numbers of its replicates
# A function that recomputes stored replicates. It takes their numbers, their records and the names of the estimators to
# compare. It returns a description of the first difference, or None if they agree.
Disagreement = Callable[[np.ndarray, Records, list[str]], str | None]


def as_folder(path: Any) -> Path:
    """The path of a checkpoint, checked to be a folder or not to exist yet."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise DataError(f"A checkpoint is the path of a folder, not {path!r}.")
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise DataError(f"A checkpoint is a folder, but {str(folder)!r} is a file.")
    return folder


class Checkpoint:
    """A study's folder, and the manifest that says which study its chunks belong to.

    `design` and `fingerprints` are the fingerprints of the design and of each estimator; a NumPy estimator's is None.
    `id` is written into every chunk. `rows` is the size that samples were padded to for the fingerprints, if any.
    """

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder = folder
        self.manifest = manifest
        self.seed = int(manifest["seed"])
        self.targets = {entry["name"]: _target(entry) for entry in manifest["estimators"]}
        self.fingerprints = {entry["name"]: entry["fingerprint"] for entry in manifest["estimators"]}
        self.id = manifest["id"]
        self.design = manifest["design"]
        self.versions = dict(manifest["versions"])
        self.rows = int(manifest["rows"]) if "rows" in manifest else None

    @classmethod
    def describe(
        cls,
        folder: Path,
        seed: int,
        design: str,
        fingerprints: Mapping[str, str | None],
        targets: Mapping[str, Target],
        padded_size: int | None,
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
        manifest |= {} if padded_size is None else {"rows": padded_size}
        return cls(folder, manifest | {"versions": versions(), "design": design, "estimators": entries})

    @classmethod
    def open(cls, folder: Path) -> "Checkpoint":
        """The checkpoint whose manifest is in `folder`."""
        path = folder / MANIFEST
        if not path.is_file():
            subfolders = sorted(other.parent.name for other in folder.glob(f"*/{MANIFEST}"))
            hint = (
                f" It holds studies that do not make one grid: load each, such as {subfolders[0]!r}."
                if subfolders
                else ""
            )
            raise DataError(f"There is no study in {str(folder)!r}: it has no {MANIFEST}.{hint}")
        try:
            manifest = json.loads(path.read_bytes())
            if (stored_format := manifest["format"]) <= FORMAT:
                return cls(folder, manifest)
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"{str(path)!r} is damaged, or is not a study's. If you remove it and run the same study again, it is "
                "written afresh and the chunks are kept."
            ) from error
        raise DataError(
            f"{str(folder)!r} has format {stored_format}, and this crjax reads up to {FORMAT}. Upgrade crjax."
        )

    def resume(self, disagreement: Disagreement) -> Chunks:
        """Claim the folder for this study, and return its undamaged chunks. Another study's folder is left untouched.

        The chunks keep their `id`, so taking over a folder is one atomic write of the manifest.
        """
        stored = Checkpoint.open(self.folder) if (self.folder / MANIFEST).exists() else None
        if stored is not None and stored.seed != self.seed:
            self._refuse(f"was made with seed {stored.seed}, not {self.seed}")
        if stored is not None and stored.fingerprints.keys() != self.fingerprints.keys():
            self._refuse(f"was made with the estimators {list(stored.fingerprints)}, not {list(self.fingerprints)}")
        chunks_id, chunks, damaged = self._read(None if stored is None else stored.id)
        if stored is None:
            # The manifest is lost, so only the chunks' id can say whether the fingerprints are the same.
            changed = [] if chunks_id == self.id else list(self.fingerprints)
        else:
            stored_fingerprints = stored.fingerprints if stored.design == self.design else {}
            changed = [
                name
                for name, fingerprint in self.fingerprints.items()
                if stored_fingerprints.get(name, "") != fingerprint
            ]
        # A NumPy estimator has no fingerprint, so its replicates are compared on every resume.
        to_compare = [name for name, fingerprint in self.fingerprints.items() if name in changed or fingerprint is None]
        if chunks and to_compare and (difference := disagreement(*joined(chunks), to_compare)):
            self._refuse_other(stored, difference)
        if changed and damaged and not chunks:
            self._refuse_other(stored, "no chunk can be compared with this study")

        if chunks or not changed:
            self.id = self.manifest["id"] = chunks_id
        write_json(self.folder / MANIFEST, self.manifest)
        for path in damaged:
            path.unlink(missing_ok=True)
            warn(f"The chunk {str(path)!r} was damaged. Its replicates are run again.")
        if chunks and changed:
            warn(
                f"The checkpoint {str(self.folder)!r} was made by code that JAX compiles differently, as after an "
                "upgrade or on another device. Stored replicates were recomputed and agree to rounding, so the study "
                "carries on. If you changed the design or an estimator in a way that shows only rarely, use a new "
                "folder."
            )
        return chunks

    def _refuse_other(self, stored: "Checkpoint | None", difference: str) -> NoReturn:
        """Refuse a folder whose replicates are not this study's. `stored` is None if its manifest is lost."""
        if stored is None:
            raise DataError(
                f"A chunk in {str(self.folder)!r} belongs to another study ({difference}). Move the chunks, or give "
                "this study a new folder."
            )
        reason = f"was made with another {'estimator' if stored.design == self.design else 'design'} ({difference})"
        if stored.versions != self.versions:
            stored_versions = ", ".join(f"{package} {number}" for package, number in stored.versions.items())
            reason += (
                f", or else the same code gave other results under {stored_versions}; install those versions to add to "
                "the checkpoint"
            )
        self._refuse(reason)

    def _refuse(self, reason: str) -> NoReturn:
        raise DataError(
            f"The checkpoint {str(self.folder)!r} {reason}. It has not been changed, and "
            f"crjax.simulate.load({str(self.folder)!r}) reads its results. Give this study a new folder."
        )

    def read(self) -> tuple[Chunks, list[Path]]:
        """The undamaged chunks, and the paths of the damaged ones."""
        return self._read(self.id)[1:]

    def _read(self, study_id: str | None) -> tuple[str, Chunks, list[Path]]:
        """The chunks' id, the undamaged chunks, and the paths of the damaged ones.

        Every chunk must have the id `study_id`. If that is None, as when the manifest is lost, the commonest id is
        taken.
        """
        chunks = {}
        damaged = []
        ids = {}
        for path in sorted(self.folder.glob("chunk-*.npz")):
            if not (match := _CHUNK.fullmatch(path.name)):
                continue
            span = range(int(match[1]), int(match[2]))
            # The file is read outside the `try`, because one that cannot be opened is not damaged and must be kept.
            content = path.read_bytes()
            try:
                arrays = _read_archive(content)
                ids[path] = str(arrays["id"])
                chunks[span] = self._records(arrays, span)
            except _DAMAGE:
                damaged.append(path)
        study_id = study_id or mode(ids.values() or [self.id])
        for path in ids:
            if ids[path] != study_id:
                raise DataError(f"{str(path)!r} belongs to another study. Move it, or give this study a new folder.")
        return study_id, chunks, damaged

    def _records(self, arrays: dict[str, np.ndarray], span: range) -> Records:
        """Each estimator's record, from a chunk's arrays. A chunk that is not as expected raises a `ValueError`."""
        if arrays["span"].tolist() != [span.start, span.stop] or sorted(arrays) != arrays["names"].tolist():
            raise ValueError("The chunk does not hold what its name says.")
        names_by_key = {entry["key"]: entry["name"] for entry in self.manifest["estimators"]}
        if {name.partition(".")[0] for name in arrays if "." in name} != names_by_key.keys():
            raise ValueError("The chunk holds other estimators.")
        return {
            name: {
                array_name.removeprefix(f"{key}."): values
                for array_name, values in arrays.items()
                if array_name.startswith(f"{key}.")
            }
            for key, name in names_by_key.items()
        }

    def save(self, span: range, records: Records) -> None:
        """Write one chunk."""
        arrays: dict[str, Any] = {"id": self.id, "span": np.array([span.start, span.stop], np.int64)}
        for entry in self.manifest["estimators"]:
            arrays |= {f"{entry['key']}.{field}": values for field, values in records[entry["name"]].items()}
        arrays["names"] = sorted([*arrays, "names"])
        write_whole(self.folder / f"chunk-{span.start:010}-{span.stop:010}.npz", lambda file: np.savez(file, **arrays))


def joined(chunks: Chunks, below: float = np.inf) -> tuple[np.ndarray, Records]:
    """The numbers and records of the chunks' replicates, in order, for the numbers less than `below`.

    Chunks overlap if two runs shared a folder. A replicate then counts once.
    """
    indices, first = np.unique(np.concatenate([np.arange(span.start, span.stop) for span in chunks]), return_index=True)
    rows = first[indices < below]
    return indices[: len(rows)], jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *chunks.values())


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file atomically, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, lambda file: file.write(json.dumps(content, indent=1).encode()))
    except OSError as error:
        raise DataError(f"The checkpoint {str(path.parent)!r} cannot be written: {error.strerror}.") from error


def _read_archive(content: bytes) -> dict[str, np.ndarray]:
    """The arrays in an .npz file. Each is read to its end, which verifies its checksum, before any is parsed."""
    with zipfile.ZipFile(BytesIO(content)) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    return {name: np.load(BytesIO(member), allow_pickle=False) for name, member in members.items()}


def _target(entry: Mapping[str, Any]) -> Target:
    """An estimator's target, from its entry in the manifest. A null in the truth becomes NaN."""
    truth = np.array(entry["truth"], float)
    return Target(truth, list(entry["causes"]), list(entry["terms"]), entry["axes"], entry.get("level"))

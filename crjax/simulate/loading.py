"""Reading a stored study or grid."""

from os import PathLike
from pathlib import Path

from crjax.core.errors import DataError, warn
from crjax.simulate.checkpoints.folder import MANIFEST, Checkpoint, as_folder, joined
from crjax.simulate.checkpoints.grid_folder import stored_scenarios
from crjax.simulate.grids import Grid
from crjax.simulate.results import Study


def load(checkpoint: str | PathLike[str]) -> Study | Grid:
    """The study or the grid stored in a checkpoint, finished or not, whichever versions of crjax and JAX wrote it.

    It needs neither the design nor the estimators, runs nothing and changes nothing.

    Args:
        checkpoint: the folder that was given to `study` or `grid`, or one scenario's folder within a grid's.

    Returns:
        A `Study` or a `Grid` of the finished replicates. Damaged chunks, and scenarios with no finished chunk, are left
        out with a warning.

    Example:
        >>> import crjax, tempfile
        >>> design, folder = crjax.simulate.designs.masked_model_1(n=20), tempfile.TemporaryDirectory()
        >>> mean = {"mean": lambda sample: {"coef": sample.covariates.mean(axis=0)}}
        >>> _ = crjax.simulate.study(design, mean, replicates=50, truth={"mean": [5]}, checkpoint=folder.name)
        >>> crjax.simulate.load(folder.name).replicates
        50
        >>> folder.cleanup()
    """
    folder = as_folder(checkpoint)
    scenarios = {} if (folder / MANIFEST).exists() else stored_scenarios(folder)
    stored = _grid(folder, scenarios) if scenarios else _study(folder)
    if stored is None:
        raise DataError(f"The checkpoint {str(folder)!r} holds no finished chunk yet.")
    return stored


def _study(folder: Path) -> Study | None:
    """The study in a folder, or None if it has no undamaged chunk."""
    store = Checkpoint.open(folder)
    chunks, damaged = store.read()
    if damaged:
        names = ", ".join(path.name for path in damaged)
        warn(f"Damaged chunks in {str(folder)!r} are left out: {names}. Resume the study to redo them.")
    if not chunks:
        return None
    indices, records = joined(chunks)
    return Study(records, store.targets, indices, store.seed)


def _grid(folder: Path, scenarios: dict[str, dict[str, object]]) -> Grid | None:
    """The grid of those scenarios that have an undamaged chunk, or None if there are none."""
    begun = {name: _study(folder / name) for name in scenarios if any((folder / name).glob("chunk-*.npz"))}
    studies = {tuple(scenarios[name].values()): study for name, study in begun.items() if study is not None}
    if not studies:
        return None
    if waiting := [name for name in scenarios if begun.get(name) is None]:
        warn(f"Scenarios with no finished chunk are left out: {'; '.join(waiting)}. Resume the grid to run them.")
    return Grid(list(next(iter(scenarios.values()))), studies)

"""From the flags of `crjax score` to scores, and to the files that it writes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import crjax
from crjax.cli.fitting import given, outcome_and_label_options, read_file, side_files
from crjax.cli.outputs import IMAGES, check_paths, file_form
from crjax.cli.side_files import read_names
from crjax.core.errors import DataError
from crjax.display.journal.predictions import score_names_from_labels, scores_table
from crjax.display.journal.table import ResultTable
from crjax.files.cells import text_of
from crjax.files.provenance import numbered_as_shown
from crjax.files.writing import write_bytes, write_csv
from crjax.tables.labels import read_labels
from crjax.tables.table import Table

_KEYWORDS = (
    *("times", "groups", "level", "method", "missing_model", "cause_model", "censoring"),
    *("weights", "counts", "subject", "cluster", "variance", "resamples", "seed"),
)


def _models(texts: list[str]) -> dict[str, str]:
    """Each model's file of risks, under the name that `--risks` gave it, or else under the file's own name."""
    pairs = [
        (Path(text).stem, text) if "=" not in text or Path(text).exists() else text.split("=", 1) for text in texts
    ]
    if len(models := {name: path for name, path in pairs}) < len(pairs):  # noqa: C416
        raise DataError("Two files of risks have the same name. Name each model, as in --risks old=FILE.")
    return models


def _read_risks(path: str, table: pd.DataFrame, identifier: str | None) -> pd.DataFrame:
    """A file of risks, with its column `row` turned into labels of the table's index.

    In the file, `row` holds values of the table's column `identifier` or, without one, positions from 0.
    """
    risks = Table(numbered_as_shown(crjax.read_table(path)), title=f"the risks file {path!r}")
    frame = risks.frame.drop(columns=risks.frame.columns[risks.locate("row")])
    if identifier is None:
        positions = pd.Index(map(str, range(len(table)))).get_indexer(pd.Index(map(text_of, risks.column("row"))))
        remedy = (
            f"The data's rows are counted from 0 to {len(table) - 1}. If these are labels, name their column in --id."
        )
        risks.refuse(positions < 0, "Column 'row' is not the position of a row of the data", remedy)
    else:
        codes, subjects = read_labels(Table(table), identifier)
        Table(table).refuse(codes < 0, f"Column {identifier!r} is blank", "Give each subject a label.")
        cells, labels = pd.factorize(risks.written("row"), use_na_sentinel=False)
        subject_codes = np.array([subjects.find(label) for label in labels], int)[cells]
        risks.refuse(
            subject_codes < 0,
            f"Column 'row' has a label that the data's column {identifier!r} lacks",
            "Predict for the subjects who are scored.",
        )
        # A subject's risks are copied to each of its rows. Scoring uses those on its first row.
        rows = pd.DataFrame({"code": codes, "position": range(len(table))})
        lines = pd.DataFrame({"code": subject_codes, "line": range(len(risks))}).merge(rows)
        frame, positions = frame.iloc[lines["line"]], lines["position"].to_numpy()
    return frame.assign(row=table.index.take(positions))


def score_file(flags: Namespace) -> tuple[pd.DataFrame, ResultTable]:
    """The scores, as numbers and as a table to print, once any files have been written."""
    models = _models(flags.risks)
    inputs = [flags.file, *side_files(flags), *models.values()]
    check_paths([flags.output, flags.plot], list(filter(None, inputs)))
    form = flags.plot and file_form(flags.plot, "--plot", IMAGES)
    labels = flags.labels and read_names(flags.labels)
    table = read_file(flags.file, flags)
    outcome, label_options = outcome_and_label_options(flags, table)
    risks = {name: _read_risks(path, table, flags.id) for name, path in models.items()}
    options: dict[str, Any] = ({"groups": 10} if flags.plot else {}) | given(flags, _KEYWORDS) | label_options
    frame = crjax.score(table, outcome, risks, **options)
    if flags.plot:
        from crjax.display.plots import files, predictions  # matplotlib is slow to import

        write_bytes(
            flags.plot, files.image_of(lambda canvas: predictions.calibration_of_scores(frame, canvas, labels), form)
        )
    if flags.output:
        write_csv(flags.output, frame)
    return frame, scores_table(frame, flags.level, score_names_from_labels(labels))

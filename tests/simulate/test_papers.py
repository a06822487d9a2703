import numpy as np
import pytest

import crjax
from crjax.simulate import measures as _measures
from crjax.simulate import papers
from crjax.simulate.papers.reproduction import Cell, Runner, Table, compare
from crjax.simulate.runner.records import Replicate, targets


@pytest.mark.long
def test_a_real_table_agrees_with_the_paper():
    reproduction = papers.reproduce("bordes-2010-1", replicates=300, progress=False)
    assert reproduction.table.loc[(1000, "T-optimal", "beta2", "sd"), "paper"] == 0.502
    assert reproduction.table["z"].count() == 32
    assert reproduction.table["z"].abs().max() < 4
    assert "Table 1 (300 replicates)" in str(reproduction)
    assert "2.993" in str(reproduction)


def test_differences_are_in_units_of_both_errors_and_the_rounding():
    def cells(run):
        run.failures.append("somewhere: 3 SINGULAR")
        yield Cell(("a",), "bias", 0.5, 0.02, ".4")
        yield Cell(("a",), "own", 0.25, 0.01, "")

    result = compare("it", Table("Title", 100, ["row"], cells, "Note."), Runner(400, False))
    z = 0.1 / np.sqrt(0.02**2 + 0.04**2 + 0.1**2 / 12)
    assert result.table["z"].tolist() == pytest.approx([z, np.nan], nan_ok=True)
    lines = [line.split() for line in str(result).splitlines()]
    assert lines[2:4] == [["row", "bias", "paper", "z", "own", "mcse"], ["a", "0.5", "0.4", "+1.9", "0.250", "0.010"]]
    assert lines[-1] == ["somewhere:", "3", "SINGULAR"]


class Noise(Runner):
    """Traces a table's first study, and gives noise of the right shapes, since compiling every table takes minutes."""

    shapes = None

    def __call__(self, label, design, estimators, truth=None, times=None):
        if self.shapes is None or not estimators.keys() <= self.shapes.keys():
            replicate = Replicate(design.draw, estimators)
            if replicate.numpy:  # a NumPy estimator's shapes are known only from running it
                return super().__call__(label, design, estimators, truth=truth, times=times)
            shapes = crjax.simulate.runner.program.Program(replicate).shapes[0]
            self.shapes = (self.shapes or {}) | shapes
            self.targets = getattr(self, "targets", {}) | targets(design, replicate, shapes, truth, times)
        rng, results = np.random.default_rng(0), {}
        for name in estimators:
            record = {field: rng.random((5, *each.shape)) for field, each in self.shapes[name].items()}
            results[name] = _measures.EstimatorResults(record | {"status": np.zeros(5, int)}, self.targets[name])
        return results


# For each table: how many figures it prints, and one of them.
PRINTED = {
    "lu-liang-1": (56, ("beta2", "IPW2", "cover %"), 51.4),
    "lu-liang-2": (56, ("beta1", "IPW2", "bias"), 0.444),
    "bordes-2014-1": (72, ("mcar", 100, "DR", "beta1", "est var"), 0.794),
    "bordes-2014-2": (72, ("mar", 1000, "WMC", "beta2", "bias"), 0.721),
    "bordes-2014-3": (48, ("mar", 400, "ML", "beta2", "var"), 0.194),
    "bordes-2014-4": (36, ("mar", 1000, 2, "WMC"), 7.958),
    "bordes-2014-5": (36, ("mcar", 400, 1, "T-optimal"), 2.94),
    "bordes-2010-1": (32, (200, "WMC", "beta2", "mean"), 3.083),
    "masked-1": (192, (200, 0.3, "baseline2", "sd (estimated P)"), 0.063),
    "masked-2": (288, (50, 0.5, "gamma3", "mean (true P)"), 1.615),
}


@pytest.mark.long
@pytest.mark.parametrize("name", papers.TABLES)
def test_every_table_traces_and_puts_the_printed_figures_in_their_places(name, monkeypatch):
    monkeypatch.setattr(papers.coverage, "SCENARIOS", papers.coverage.SCENARIOS[:1])  # each has shapes of its own
    table = compare(name, papers._TABLES[name], Noise(5, False)).table
    count, place, figure = PRINTED.get(name, (0, None, None))
    assert table.index.is_unique
    assert table["ours"].notna().all()
    assert table["paper"].count() == count
    assert place is None or table["paper"].to_dict()[place] == figure


def test_bad_requests_are_refused():
    with pytest.raises(crjax.DataError, match="'lu-liang-1'"):
        papers.reproduce("table 1")
    with pytest.raises(crjax.DataError, match="replicates must be"):
        papers.reproduce("lu-liang-1", replicates=1)

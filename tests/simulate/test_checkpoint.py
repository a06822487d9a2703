import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import crjax
from crjax.estimators import additive
from crjax.simulate import Design, designs, load, study

FORMAT_1 = Path(__file__).with_name("format_1")  # written by crjax 0.1.0; never regenerate it


class Recording(ThreadPoolExecutor):
    """An executor that notes which spans of replicates it is asked to run."""

    def __init__(self):
        super().__init__(1)
        self.spans = []

    def submit(self, task, seed, span, *rest):
        self.spans.append((span.start, span.stop))
        return super().submit(task, seed, span, *rest)


@pytest.fixture
def run(design, estimators, tmp_path):
    """Run a study with a checkpoint, and give it with the spans of replicates that had to be computed."""

    def run(**options):
        given = {"design": design, "estimators": estimators, "replicates": 30, "chunk_size": 10, "checkpoint": tmp_path}
        with Recording() as executor:
            return study(**given | options, executor=executor), executor.spans

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_finished_study_extends_and_shrinks_without_redoing_anything(run, tmp_path, assert_same):
    run(replicates=25)
    longer, spans = run(replicates=60, chunk_size=20)
    assert spans == [(25, 45), (45, 60)]
    assert_same(longer, run(replicates=60, checkpoint=None)[0])
    shorter, spans = run(replicates=13)
    assert spans == []
    assert_same(shorter, run(replicates=13, checkpoint=None)[0])
    assert_same(load(tmp_path), longer)


KILLED = """
import os, signal, sys
from functools import partial
import numpy as np
import crjax

savez, written = np.savez, []
def die_in_the_fourth(file, **arrays):
    savez(file, **arrays)
    written.append(file)
    if len(written) == 4:
        file.truncate(200)
        os.kill(os.getpid(), signal.SIGKILL)
np.savez = die_in_the_fourth
dr = {"dr": partial(crjax.estimators.additive.fit, method="dr")}
design = crjax.simulate.designs.bordes_2014(n=120)
crjax.simulate.study(design, dr, replicates=640, chunk_size=64, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_study_killed_in_mid_write_resumes_in_another_process(run, python, tmp_path, assert_same):
    killed = python(KILLED, tmp_path, PYTHONHASHSEED="123")
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert load(tmp_path).replicates == 3 * 64
    options = {"design": designs.bordes_2014(n=120), "estimators": {"dr": partial(additive.fit, method="dr")}}
    resumed, spans = run(**options, replicates=640, chunk_size=64)
    assert len(spans) == 7
    assert_same(resumed, study(**options, replicates=640))


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "renamed", "pickled"])
def test_a_damaged_chunk_is_redone(run, tmp_path, assert_same, damage):
    whole, _ = run()
    first, path, _ = sorted(tmp_path.glob("*.npz"))
    content = bytearray(path.read_bytes())
    content[content.index(whole.estimates()["estimate"].to_numpy()[15].tobytes())] ^= 1
    path.write_bytes({"cut": content[:-30], "flipped": content, "renamed": first.read_bytes()}.get(damage, b""))
    if damage == "pickled":
        np.savez(path, id=np.array([{}]))
    with pytest.warns(crjax.CrjaxWarning, match="left out"):
        kept = load(tmp_path).estimates().index.get_level_values("replicate")
    assert kept.tolist() == [*range(10), *range(20, 30)]
    with pytest.warns(crjax.CrjaxWarning, match="run again"):
        again, spans = run()
    assert spans == [(10, 20)]
    assert_same(again, whole)


def test_another_study_is_refused_and_nothing_changes(run, estimators, tmp_path):
    run()
    before, mean = contents(tmp_path), estimators["mean"]
    others = [
        ({"seed": 1}, "seed 0, not 1"),
        ({"design": Design(designs.bordes_2014(n=41).draw, [1])}, "another design"),
        ({"design": Design(designs.bordes_2010(n=40).draw, [1])}, "another design"),
        ({"estimators": {"average": mean}}, r"the estimators \['mean'\]"),
        (
            {"estimators": {"mean": lambda s: mean(s) | {"se": mean(s)["se"] * (1 + 1e-6)}}},
            "another estimator.*'mean' gave se",
        ),
        ({"estimators": {"mean": lambda s: {"coef": mean(s)["coef"]}}}, "another estimator.*fields"),
    ]
    for options, message in others:
        with pytest.raises(crjax.DataError, match=message + ".*crjax.simulate.load"):
            run(**options)
    assert contents(tmp_path) == before


def test_names_of_functions_order_of_estimators_and_truth_do_not_make_another_study(run, estimators, tmp_path):
    mean = estimators["mean"]

    def renamed(sample):
        return mean(sample)

    run(estimators={"a": jax.jit(mean), "b": lambda s: {"coef": s.time[:1]}})
    result, spans = run(estimators={"b": lambda s: {"coef": s.time[:1]}, "a": jax.jit(renamed)}, truth={"a": [np.nan]})
    assert spans == []
    assert result.summary()["mean_se"].isna().tolist() == [True, False]
    assert load(tmp_path).summary().equals(result.summary())


def test_what_jax_happens_to_have_cached_does_not_make_another_study(run):
    def twice(first, second):
        return {"it": lambda sample: {"coef": second(first(sample.time[:1]))}}

    shared = jax.jit(lambda x: 3 * x)
    run(estimators=twice(shared, shared))
    assert run(estimators=twice(shared, jax.jit(lambda x: 3 * x)))[1] == []


def test_a_key_that_an_estimator_closes_over_is_one_of_its_constants(run):
    def noisy(seed):
        key = jax.random.key(seed)
        return {"it": lambda s: {"coef": jax.lax.map(lambda t: t * jax.random.normal(key), s.time[:2])[:1]}}

    run(estimators=noisy(1))
    assert run(estimators=noisy(1))[1] == []
    with pytest.raises(crjax.DataError, match="another estimator"):
        run(estimators=noisy(2))


def test_a_lost_manifest_is_rewritten_only_for_the_chunks_own_study(run, tmp_path):
    run()
    (tmp_path / "study.json").write_text('{"format": 1, "se')
    with pytest.raises(crjax.DataError, match="damaged"):
        run()
    (tmp_path / "study.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(crjax.DataError, match="belongs to another study"):
        run(seed=1)
    assert contents(tmp_path) == before
    assert run()[1] == []


def test_chunks_that_overlap_count_once(run, tmp_path, assert_same):
    whole, _ = run(checkpoint=tmp_path / "a")
    run(checkpoint=tmp_path / "b", chunk_size=12)
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert_same(load(tmp_path / "a"), whole)


def test_a_callback_cannot_be_checkpointed(run):
    def noisy(sample):
        jax.debug.print("{}", sample.time[0])
        return {"coef": sample.time[:1]}

    with pytest.raises(crjax.DataError, match="calls back into Python"):
        run(estimators={"noisy": noisy})


def test_a_format_1_folder_opens_whole():
    stored = load(FORMAT_1)
    assert stored.replicates == 6
    assert stored.summary().index.tolist() == [
        *[("wmc", cause, "z") for cause in (1, 2)],
        *[("incidence", cause, time) for cause in (1, 2) for time in (0.1, 0.2)],
    ]
    with np.load(FORMAT_1 / "chunk-0000000004-0000000006.npz") as chunk:
        raw = stored.estimates()
        assert raw.loc[("wmc", 5, 2, "z"), ["estimate", "truth"]].tolist() == [chunk["1.estimate"][1, 1, 0], 2]
        assert raw.loc[("incidence", 4, 1, 0.2), "upper"] == chunk["0.upper"][0, 1, 0]
    assert (stored.curve_summary()["mise"] > 0).all()


def test_what_is_written_today_is_laid_out_as_format_1(run, tmp_path):
    run()
    new, old = (json.loads((folder / "study.json").read_text()) for folder in (tmp_path, FORMAT_1))
    assert new["format"] == old["format"]
    assert new.keys() == old.keys()
    assert new["estimators"][0].keys() == old["estimators"][0].keys()
    with np.load(tmp_path / "chunk-0000000010-0000000020.npz", allow_pickle=False) as chunk:
        assert sorted(chunk) == ["0.estimate", "0.se", "0.status", "id", "names", "span"]
        assert (chunk["id"], chunk["span"].tolist()) == (new["id"], [10, 20])


def test_a_folder_from_other_versions_says_how_to_read_it(run, tmp_path):
    run()
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["versions"]["jax"] = "0.9.9"
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"design": "traced differently then"}))
    with pytest.raises(crjax.DataError, match=r"jax 0\.9\.9.*crjax\.simulate\.load"):
        run(design=Design(designs.bordes_2014(n=41).draw, [1]))
    assert load(tmp_path).replicates == 30
    (tmp_path / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(crjax.DataError, match="Upgrade crjax"):
        load(tmp_path)
    with pytest.raises(crjax.DataError, match="no study"):
        load(tmp_path / "absent")

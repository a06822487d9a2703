"""Run crjax and each peer on the same data, one after the other, and print the comparison as Markdown."""

import argparse
import compileall
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.jobs import JOBS

HERE = Path(__file__).parent
OTHERS = ("curves", "processes", "grid")
NO_CACHE = os.environ | {"CRJAX_CACHE": ""}


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parent, check=False, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


@cache
def installed(language, package):
    """The package's version, or None."""
    if isinstance(package, Path):
        return package.exists()
    if language == "R":
        script = f'if (nzchar(system.file(package = "{package}"))) cat(format(packageVersion("{package}")))'
        return shutil.which("Rscript") and output("Rscript", "-e", script)
    try:
        return version(package)
    except PackageNotFoundError:
        return None


@cache
def measure(side, source, rows):
    table = getattr(data, source)(rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        if side.startswith("R:"):
            table.to_numpy(float).T.tofile(path)
            printed = output("Rscript", HERE / "peers.R", side[2:], path, *table.columns)
        else:
            table.to_pickle(path)
            printed = output(sys.executable, "-m", "benchmarks.timing", side, path, env=NO_CACHE)
    return json.loads(printed.splitlines()[-1])


def line(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*names):
    print()
    line(*names)
    line(*["---"] * len(names))


def figures(found):
    first = f"{max(found['first_extra'], 0):.1f}"
    return f"{found['seconds']:.3g}", first, f"{found['cores']:.1f}", f"{found['peak'] / 1e9:.2f}"


def compare(job, rows, with_peers):
    """Print one job, and return whether the answers agree."""
    rows = round(rows * job.share)
    ours, agreed = measure(job.ours, job.data, rows), True
    line(job.title + (f", n = {rows:,}" if job.scales or job.share < 1 else ""), "**crjax**", *figures(ours), "", "")
    for peer in job.peers if with_peers else []:
        if not installed(peer.side.partition(":")[0], peer.needs):
            line("", peer.name, "not run: not installed", *[""] * 5)
            continue
        theirs, verdict = measure(peer.side, job.data, rows), "another estimator"
        if peer.tolerance is not None:
            gap = np.abs(np.divide(ours["answer"], theirs["answer"]) - 1).max()
            agreed &= gap <= peer.tolerance
            verdict = f"{gap:.0e}" if gap <= peer.tolerance else f"{gap:.0e}: DISAGREE"
        line("", peer.name, *figures(theirs), f"{theirs['seconds'] / ours['seconds']:.3g}×", verdict)
    return agreed


def growth(jobs, rows):
    heading("job", f"seconds at n = {rows // 10:,}", "time grows", "peak memory grows")
    for job in jobs:
        small, large = measure(job.ours, job.data, rows // 10), measure(job.ours, job.data, rows)
        line(job.title, f"{small['seconds']:.3g}", *(f"{large[key] / small[key]:.1f}×" for key in ("seconds", "peak")))


def curves(rows):
    found = json.loads(output(sys.executable, "-m", "benchmarks.curves", str(rows), env=NO_CACHE))
    heading(f"Cox dr, n = {rows:,}, 10 terms, 3 causes; peak {found['peak'] / 1e9:.2f} GB", "seconds", "times the fit")
    for title, seconds in found["seconds"].items():
        line(title, f"{seconds:.2f}", f"{seconds / found['seconds']['the fit']:.2f}×")


def whole_processes(commands, yardstick):
    """Time processes in turn, three times over, beside the first of them.

    `commands` gives, for an empty folder, each one's title, its arguments and the name of its cache of compiled code.
    """
    compileall.compile_dir(HERE.parent / "crjax", quiet=1)  # as installing does, and did for jax and pandas
    times = defaultdict(list)
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            for title, arguments, cache_name in commands(Path(folder)):
                start = time.perf_counter()
                output(sys.executable, *arguments, env=os.environ | {"CRJAX_CACHE": str(Path(folder, cache_name))})
                times[title].append(time.perf_counter() - start)
    heading("whole process", "seconds", f"times {yardstick}")
    medians = list(map(statistics.median, times.values()))
    for title, seconds in zip(times, medians, strict=True):
        line(title, f"{seconds:.2f}", f"{seconds / medians[0]:.2f}×")


def analyses(folder):
    import crjax

    crjax.demo_table(n=500).to_csv(folder / "trial.csv", index=False)
    fit = ["-m", "crjax", "fit", folder / "trial.csv", "--time", "years", "--cause", "status"]
    fit += ["--censored", "alive", "--unknown", "unknown", "--formula", "treated + advanced + age"]
    analysis = ["-m", "benchmarks.analysis", folder / "report.html"]
    report = ["-m", "benchmarks.report", folder / "arms.html"]
    return [
        ('`python -c "import jax, pandas"`', ["-c", "import jax, pandas"], "none"),
        ("`crjax fit`, 500 rows, first run", fit, "fit"),
        ("`crjax fit`, later runs", fit, "fit"),
        ("The analysis in 13 steps, first run", analysis, "analysis"),
        ("The analysis, later runs", analysis, "analysis"),
        ("A Cox fit of 650 rows and its report with `compare`, first run", report, "report"),
        ("That fit and report, later runs", report, "report"),
    ]


def grids(_):
    return [
        ("One scenario, first run", ["-m", "benchmarks.grid", "one"], "one"),
        ("4 sizes × 2 rates of censoring, first run", ["-m", "benchmarks.grid", "all"], "all"),
        ("That grid, later runs", ["-m", "benchmarks.grid", "all"], "all"),
    ]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join([*JOBS, *OTHERS])}; by default all")
    parser.add_argument("--rows", type=int, default=1_000_000, help="in the large tables")
    parser.add_argument("--alone", action="store_true", help="time crjax without its peers")
    arguments = parser.parse_args()
    names = arguments.jobs or [*JOBS, *OTHERS]
    if unknown := set(names) - {*JOBS, *OTHERS}:
        parser.error(f"there is no job {unknown.pop()!r}")

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}.")
    packages = [("", name) for name in ("crjax", "jax", "numpy", "scipy", "pandas", "survival", "lifelines")]
    packages += [("", "torch"), ("", "torchsurv")]
    packages += [("R", name) for name in ("base", "survival", "mets", "cmprsk", "riskRegression", "mice")]
    print(", ".join(f"{' '.join(package).strip()} {installed(*package) or 'absent'}" for package in packages) + ".")

    jobs, agreed = [JOBS[name] for name in names if name in JOBS], []
    if jobs:
        heading(
            "job", "side", "seconds", "first call adds", "cores", "peak GB", "crjax is faster by", "answers differ by"
        )
        agreed = [compare(job, arguments.rows, not arguments.alone) for job in jobs]
    if any(job.scales for job in jobs):
        growth([job for job in jobs if job.scales], arguments.rows)
    if "curves" in names:
        curves(arguments.rows // 10)
    if "processes" in names:
        whole_processes(analyses, "the import")
    if "grid" in names:
        whole_processes(grids, "one scenario")
    return 0 if all(agreed) else "Some answers disagree."


sys.exit(main())

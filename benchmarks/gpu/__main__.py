"""Compile each case's study for an A100 at two sizes, and print a table. It fails if one would not suit the card."""

import argparse
import sys

import jax
from jax.experimental import topologies

from benchmarks.gpu import machine_code
from benchmarks.gpu.cases import CASES
from crjax.core.devices.targets import targeting
from crjax.simulate.runner.processors import Processor
from crjax.simulate.runner.program import Program

SMALL, LARGE = 200, 100_000

# An A100 with 40 GB, by the names of XLA's GpuDeviceInfoProto.
A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42_298_834_944,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
ALLOWED = 0.75 * A100["device_memory_size"]  # what JAX lets itself take


def a100():
    """A device that can be compiled for, and not run on."""
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # this loads the plugin
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    libraries = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 10 }"
    text = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {figures} }} {libraries}'
    device = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1").devices[0]
    return Processor.of(device, ALLOWED)


def compile_case(case, processor):
    """The case's cells of the table, and its faults."""
    cells, faults, loops = [], [], {}
    for n in (SMALL, LARGE):
        with targeting("gpu"):
            program = Program(lambda key, n=n: case.results(case.draw(n, key)))
        batch = program.batch_size(processor)
        compiled = program.compiled(processor, batch)
        kernels, loops[n] = machine_code.read(compiled.as_text(), batch)
        memory = compiled.memory_analysis()
        held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        if held > processor.memory:
            faults.append(f"at n = {n:,} a batch of {batch} takes {held / 1e9:.1f} GB of {processor.memory / 1e9:.1f}")
        longest = max((loop.steps or 0 for loop in loops[n]), default=0)
        cells += [f"{batch:,}", f"{held / 1e9:.1f}", f"{kernels:,}", f"{len(loops[n])} ({longest})"]
    faults += [f"{loop} is serial" for loop in machine_code.serial(loops[SMALL], loops[LARGE], LARGE)]
    return cells, faults


def main():
    parser = argparse.ArgumentParser(prog=".ci/gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="such as 'cox dr', or a model; by default all")
    wanted = parser.parse_args().cases
    if unknown := set(wanted) - {*CASES, *(name.split()[0] for name in CASES)}:
        parser.error(f"there is no case {unknown.pop()!r}. The cases are: {', '.join(CASES)}")
    processor, failed = a100(), []
    columns = ["GB", "kernels", "loops (longest)"]
    print(f"Compiled for an A100 by jax {jax.__version__}. Nothing was run, and these are not timings.\n")
    print("|", " | ".join(["case", f"n = {SMALL:,}: batch", *columns, f"n = {LARGE:,}: batch", *columns]), "|")
    print("|---" * 9 + "|")
    for name, case in CASES.items():
        if not wanted or name in wanted or name.split()[0] in wanted:
            try:
                cells, faults = compile_case(case, processor)
            except Exception as error:  # the other cases are still worth knowing
                cells, faults = [""] * 8, [f"{type(error).__name__}: {error}"]
            print("|", " | ".join([name, *cells]), "|", flush=True)
            for fault in faults:
                print(f"FAILED {name}: {fault}", file=sys.stderr, flush=True)
                failed.append(name)
    return f"These cases failed: {', '.join(dict.fromkeys(failed))}." if failed else 0


sys.exit(main())

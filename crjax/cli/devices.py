"""`crjax devices`: a GPU's results and timings, beside the CPU's."""

from argparse import Namespace
from collections import Counter

from crjax.core.errors import DataError, FitError
from crjax.runtime.programs import cores
from crjax.runtime.versions import installed

_LINE = "{:<20}{:>9}{:>9}{:>11}{:>11}{:>8}{:>12}"
_NO_GPU = """\
JAX finds no GPU. For an NVIDIA card, install crjax with the extra "cuda".
In its place, the CPU runs a GPU's algorithms, marked *. Their times say nothing of a GPU's."""


def devices(arguments: Namespace) -> None:
    """Print each case as it ends, and fail if any disagrees or cannot run."""
    from crjax.simulate import devices as comparing  # only this command needs it
    from crjax.simulate.checks import whole_number

    if unknown := [name for name in arguments.cases if name not in comparing.CASES]:
        raise DataError(f"There is no case {unknown[0]!r}. The cases are: {', '.join(comparing.CASES)}.")
    n = whole_number("--n", arguments.n)
    accelerators = comparing.accelerators()
    cards = ", ".join(f"{count} × {kind}" for kind, count in Counter(card.device_kind for card in accelerators).items())
    device_name = accelerators[0].platform.upper() if accelerators else "CPU*"
    print(", ".join(f"{name} {number}" for name, number in installed("crjax", "jax", "jaxlib").items()))
    print(f"CPU: {cores()} cores\n{f'{device_name}: {cards}' if accelerators else _NO_GPU}")
    print(f"\nEach study draws {n:,} rows, in float64. {comparing.COMPARED} replicates are compared on each device.\n")
    print(f"{'':<20}{'first call, s':>18}{'replicates a second':>22}{'':>8}{'largest':>12}")
    print(_LINE.format("case", "CPU", device_name, "CPU", device_name, "ratio", "difference"), flush=True)

    faults = []
    for case in dict.fromkeys(arguments.cases or comparing.CASES):
        try:
            cpu, card, gap, fault = comparing.compare(case, n)
        except RuntimeError as error:  # XLA failed on this case, and the others may still run
            print(f"{case:<20}could not run", flush=True)
            faults.append(f"{case} could not run: {error}")
            continue
        times = f"{cpu.first:.1f}", f"{card.first:.1f}", f"{cpu.rate:,.1f}", f"{card.rate:,.1f}"
        line = _LINE.format(case, *times, f"{card.rate / cpu.rate:.2f}", f"{gap:.0e}")
        print(f"{line}  DISAGREE" if fault else line, flush=True)
        faults += [f"{case}: the CPU {fault.replace('now gives', f'the {device_name} gives')}"] if fault else []
    if faults:
        raise FitError("\n".join([f"The {device_name} does not give the CPU's results.", *faults]))
    print("\nThe results agree to rounding.")

"""The `crjax` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from crjax.cli.arguments import parser
from crjax.core.errors import CrjaxWarning, DataError, FitError


def process() -> None:
    """Run the `crjax` command as a process of its own, and exit with its status."""
    # Tracing makes millions of objects and few cycles. Collecting garbage less often shortens a small fit.
    gc.freeze()
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()  # so that exiting does not collect garbage either
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 2 for bad input, or 1 for a fit that cannot be had."""
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # labels may hold letters that the terminal's code page lacks
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", CrjaxWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
            sys.stdout.flush()
    except DataError as error:
        return _fail(error, 2)
    except FitError as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return 130  # as a shell reports the signal SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return 141  # as a shell reports the signal SIGPIPE
    except Exception as error:
        if os.environ.get("CRJAX_DEBUG"):
            raise
        return _fail(f"unexpected {type(error).__name__}: {error}\nSet CRJAX_DEBUG=1 to see where it arose.", 1)
    return 0


def _fail(message: Any, status: int) -> int:
    print(f"crjax: error: {message}", file=sys.stderr)
    return status


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"crjax: warning: {message}", file=sys.stderr)

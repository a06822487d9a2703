"""A stand-in for another machine."""

from concurrent.futures import Executor, Future

import pytest


class Patched(Executor):
    """Runs each task at once, while the changes that `change(patch)` makes are in force."""

    def __init__(self, change, workers=1):
        self._change, self._max_workers = change, workers

    def submit(self, task, *arguments):
        future = Future()
        with pytest.MonkeyPatch.context() as patch:
            self._change(patch)
            future.set_result(task(*arguments))
        return future

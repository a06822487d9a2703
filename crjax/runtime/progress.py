"""The progress bar of a long job."""

from typing import Any

from tqdm import tqdm


def progress_bar(*, shown: bool, delay: float = 1, **labels: Any) -> Any:
    """A tqdm bar that appears after `delay` seconds, and is erased when its job is done.

    It is hidden unless `shown`, and by `TQDM_DISABLE=1` in the environment.
    """
    return tqdm(delay=delay, leave=False, **labels, **({} if shown else {"disable": True}))

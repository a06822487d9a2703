"""The progress bar of a long job."""

from typing import Any

from tqdm import tqdm


def progress_bar(*, shown: bool, delay: float = 1, **labels: Any) -> Any:
    """It appears after `delay` seconds and goes when it is done. `TQDM_DISABLE=1` in the environment hides it."""
    return tqdm(delay=delay, leave=False, **labels, **({} if shown else {"disable": True}))

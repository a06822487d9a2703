"""What a plot leaves with its axes, for later plots on them to find."""

from typing import Any, TypeVar

from matplotlib.artist import Artist
from matplotlib.axes import Axes

T = TypeVar("T")


class _Memo(Artist):
    """An invisible artist that holds some content, which is thereby cleared, copied and pickled with its axes."""

    def __init__(self, content: Any) -> None:
        super().__init__()
        self.content = content
        self.set(visible=False, in_layout=False)


def remember(ax: Axes, content: T) -> T:
    """Keep something with the axes."""
    ax.add_artist(_Memo(content))
    return content


def recall(ax: Axes, kind: type[T]) -> list[T]:
    """What has been kept with the axes, of one kind."""
    return [memo.content for memo in ax.artists if isinstance(memo, _Memo) and isinstance(memo.content, kind)]

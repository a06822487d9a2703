"""Giving once the warnings that several completed tables each raise."""

import re
from collections import Counter
from collections.abc import Sequence


def shared_warnings(each: Sequence[Sequence[str]]) -> list[str]:
    """Each kind of the tables' warnings once, in its first wording. One that not all of them gave says so."""

    def kind(message: str) -> str:
        """Its words, without the figures that lie outside quotation marks."""
        return re.sub(r"('[^']*')|-?\d[\d.,]*(e[-+]?\d+)?", lambda match: match[1] or "", message)

    counts, first = Counter(own for messages in each for own in set(map(kind, messages))), dict[str, str]()
    for message in (message for messages in each for message in messages):
        first.setdefault(kind(message), message)
    return [
        message if counts[own] == len(each) else f"In {counts[own]} of the {len(each)} completed tables: {message}"
        for own, message in first.items()
    ]

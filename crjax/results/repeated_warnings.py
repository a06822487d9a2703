"""Merging the warnings that several completed tables raise, so that each is given once."""

import re
from collections import Counter
from collections.abc import Sequence


def shared_warnings(by_table: Sequence[Sequence[str]]) -> list[str]:
    """One warning of each kind that the tables raised, in its first wording.

    A warning that only some of the tables raised says how many did.
    """

    def kind(message: str) -> str:
        """A message without the numbers that lie outside quotation marks, since those vary between tables."""
        return re.sub(r"('[^']*')|-?\d[\d.,]*(e[-+]?\d+)?", lambda match: match[1] or "", message)

    counts = Counter(key for messages in by_table for key in set(map(kind, messages)))
    first = dict[str, str]()
    for message in (message for messages in by_table for message in messages):
        first.setdefault(kind(message), message)
    return [
        message
        if counts[key] == len(by_table)
        else f"In {counts[key]} of the {len(by_table)} completed tables: {message}"
        for key, message in first.items()
    ]

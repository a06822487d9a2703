"""The brackets of a formula. Those inside text, as in the label "(55, 65]", do not count."""

import re

TEXT = r"""(?:\b[rR])?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
OPENING, CLOSING = "([{", ")]}"
_QUOTED = re.compile(rf"`[^`]*`|{TEXT}")


def without_text(code: str) -> str:
    """The same code, of the same length, with underscores inside every quoted text or name."""
    return _QUOTED.sub(lambda match: match[0][-1] + "_" * (len(match[0]) - 2) + match[0][-1], code)


def is_nested(before: str) -> bool:
    """Whether a bracket is open after this much of some code, which is `without_text`."""
    return sum(map(before.count, OPENING)) > sum(map(before.count, CLOSING))


def end_of_group(code: str, start: int, *, or_at: str = "") -> int:
    """The place of the bracket that closes the group which `start` is in, or of the group's next `or_at`.

    The code is `without_text`. If nothing closes the group, it ends with the code.
    """
    depth = 0
    for place in range(start, len(code)):
        if depth == 0 and code[place] in CLOSING + or_at:
            return place
        depth += (code[place] in OPENING) - (code[place] in CLOSING)
    return len(code)

"""The brackets of a formula. Those inside text, as in the label "(55, 65]", do not count."""

import re

TEXT = r"""(?:\b[rR])?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""  # the pattern of a Python string literal
OPENING, CLOSING = "([{", ")]}"
_QUOTED = re.compile(rf"`[^`]*`|{TEXT}")


def without_text(code: str) -> str:
    """The same code, of the same length, with underscores inside every quoted text or name."""
    return _QUOTED.sub(lambda match: match[0][-1] + "_" * (len(match[0]) - 2) + match[0][-1], code)


def is_nested(before: str) -> bool:
    """Whether a bracket is open at the end of `before`, some code that has been through `without_text`."""
    return sum(map(before.count, OPENING)) > sum(map(before.count, CLOSING))


def end_of_group(code: str, start: int, *, or_at: str = "") -> int:
    """The position of the bracket that closes the group in which `start` lies, or of the group's next `or_at`.

    The code must have been through `without_text`. If nothing closes the group, it ends with the code.
    """
    depth = 0
    for position in range(start, len(code)):
        if depth == 0 and code[position] in CLOSING + or_at:
            return position
        depth += (code[position] in OPENING) - (code[position] in CLOSING)
    return len(code)

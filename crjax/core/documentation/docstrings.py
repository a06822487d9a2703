"""Complete a public function's signature and docstring from descriptions that several functions share.

Docstrings are in Google's style: a summary, and then sections such as "Args:" and "Returns:". An entry under "Args" is
`name: meaning`, or `first, second: meaning` for arguments that are described together.
"""

import re
from collections.abc import Callable, Collection, Iterable
from inspect import Parameter, Signature, cleandoc, signature
from textwrap import dedent, fill, indent
from typing import Annotated, Any, NamedTuple, TypeVar, Unpack, get_args, get_origin

from crjax.core.documentation.references import REFERENCES

F = TypeVar("F", bound=Callable[..., Any])

_SECTIONS = ("Args", "Attributes", "Returns", "Raises", "References", "Example")
_INHERITED = ("Returns", "Raises", "References")
_HEADING = re.compile(rf"^({'|'.join(_SECTIONS)}):\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)
_WIDTH = 108  # help() indents a method's docstring by 8 more, and its entries by 4, which makes 120 columns


class Default(NamedTuple):
    """The default of a keyword in a `TypedDict`, as in `seed: Annotated[int, Default(0)]`. Without one it is None."""

    value: Any


def sections(docstring: str | None) -> dict[str, str]:
    """The text under each heading, without its indentation. The text before the first heading is the "Summary"."""
    summary, *rest = _HEADING.split(cleandoc(docstring or ""))
    bodies = {heading: dedent(body).strip() for heading, body in zip(rest[::2], rest[1::2], strict=True)}
    return {"Summary": summary.strip(), **bodies}


def entries(section: str) -> dict[tuple[str, ...], str]:
    """The meaning of each group of names that is described together in a section such as "Args"."""
    _, *rest = _ENTRY.split(section)
    return {tuple(names.split(", ")): meaning.strip() for names, meaning in zip(rest[::2], rest[1::2], strict=True)}


def _keyword(name: str, annotation: Any) -> Parameter:
    """One key of a `TypedDict`, as a keyword-only parameter."""
    default = get_args(annotation)[1].value if get_origin(annotation) is Annotated else None
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default)


def _spelled_out(function: Callable[..., Any], without: Collection[str], open_ended: bool) -> Signature:
    """The function's signature, with each keyword that `**options: Unpack[SomeTypedDict]` stands for.

    Such a signature has about twenty parameters, so their types are left out to keep it readable.
    """
    original = signature(function)
    parameters = list(original.parameters.values())
    if not parameters or get_origin(parameters[-1].annotation) is not Unpack:
        return original
    (options,) = get_args(parameters[-1].annotation)
    *named, rest = (parameter.replace(annotation=Parameter.empty) for parameter in parameters)
    hidden = {*without, *original.parameters}
    keywords = [_keyword(name, kind) for name, kind in options.__annotations__.items() if name not in hidden]
    return original.replace(parameters=[*named, *keywords, *[rest] * open_ended])


def _arguments(names: Collection[str], docstrings: Iterable[dict[str, str]]) -> str:
    """The "Args" section for these names, in their order, each from the first docstring that describes it."""
    source_of: dict[str, tuple[tuple[str, ...], str]] = {}
    for docstring in docstrings:
        for group, meaning in entries(docstring.get("Args", "")).items():
            for name in group:
                source_of.setdefault(name, (group, meaning))
    groups: dict[tuple[tuple[str, ...], str], list[str]] = {}
    for name in names:
        if name in source_of:
            groups.setdefault(source_of[name], []).append(name)
    return "\n".join(f"{', '.join(group)}: {meaning}" for (_, meaning), group in groups.items())


def _cited_in_full(references: str) -> str:
    """The same section, with a paragraph for each line that is a key of `REFERENCES`."""
    paragraphs = [
        f"\n{fill(REFERENCES[line], _WIDTH)}\n" if line in REFERENCES else line for line in references.split("\n")
    ]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(paragraphs)).strip()


def described(*sources: Any, without: Collection[str] = (), open_ended: bool = False) -> Callable[[F], F]:
    """A decorator that changes what `help()` and `inspect.signature` show of a function or class, and nothing else.

    Args:
        sources: docstrings, or objects that have them. An argument that the function's own docstring does not describe
            takes its meaning from the first source that does. So do the sections "Returns", "Raises" and "References".
        without: the keywords of its `**options` that this function refuses, which are then not shown.
        open_ended: whether the signature still ends in `**options`. `jax.jit` refuses `static_argnames` that a closed
            signature lacks, and a program may use one list of them for several estimators.
    """

    def decorate(function: F) -> F:
        shown = _spelled_out(function, without, open_ended)
        if shown != signature(function):
            function.__signature__ = shown  # type: ignore[attr-defined]
        own = sections(function.__doc__)
        shared = [sections(source if isinstance(source, str | None) else source.__doc__) for source in sources]
        found = own | {"Args": _arguments(shown.parameters, [own, *shared])}
        for heading in _INHERITED:
            found[heading] = next((each[heading] for each in [own, *shared] if heading in each), "")
        found["References"] = _cited_in_full(found["References"])
        parts = [f"{heading}:\n{indent(found[heading], '    ')}" for heading in _SECTIONS if found.get(heading)]
        function.__doc__ = "\n\n".join([own["Summary"], *parts])
        return function

    return decorate

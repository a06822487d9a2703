"""The public interface, name by name."""

import inspect
from functools import cached_property

import crjax


def public(module=crjax):
    """Each function and class that a module exports, and those of the modules that it exports, by its full name."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public(found)
        elif callable(found):
            yield f"{module.__name__}.{name}", found


def members(name, cls):
    """The public methods and properties that crjax itself gives a class."""
    for attribute in dir(cls):
        owner = next(base for base in (*cls.__mro__, type(cls)) if attribute in dir(base) and attribute in vars(base))
        own = vars(owner)[attribute]
        kinds = (classmethod, staticmethod, property, cached_property)
        if (
            attribute[0] != "_"
            and owner.__module__.startswith("crjax")
            and (inspect.isfunction(own) or isinstance(own, kinds))
        ):
            yield f"{name}.{attribute}", getattr(cls, attribute)

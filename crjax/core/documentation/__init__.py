"""What `help()` and tab completion show of a public function, put together from descriptions that are written once."""

from crjax.core.documentation.docstrings import Default, described

__all__ = ["Default", "described"]

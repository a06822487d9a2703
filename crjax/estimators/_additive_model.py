"""Where programs written against version 0.1 find the additive model."""

from crjax.estimators.additive.model import Additive

__all__ = ["Additive"]

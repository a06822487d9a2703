"""Attribution: sharing each failure among the causes, for any hazard model to use. One file a method."""

from crjax.core.attribution.base import Attribution, Shares

__all__ = ["Attribution", "Shares"]

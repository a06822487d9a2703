"""Ready-made designs: the papers' own, and one from any hazards."""

from crjax.simulate._from_hazards import from_hazards
from crjax.simulate._published import (
    bordes_2010,
    bordes_2014,
    effraimidis_dahl,
    lu_liang,
    masked_model_1,
    masked_model_2,
)

__all__ = [
    "bordes_2010",
    "bordes_2014",
    "effraimidis_dahl",
    "from_hazards",
    "lu_liang",
    "masked_model_1",
    "masked_model_2",
]

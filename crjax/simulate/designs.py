"""Ready-made designs: the papers' own, one from any hazards, and one from a real table."""

from crjax.simulate._from_hazards import from_hazards
from crjax.simulate._hiding import from_table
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
    "from_table",
    "lu_liang",
    "masked_model_1",
    "masked_model_2",
]

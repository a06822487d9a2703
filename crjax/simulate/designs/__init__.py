"""Ready-made designs: the papers' own, some with masked sets or wrong labels, and any of the user's."""

from crjax.simulate.designs.any_hazards import from_hazards
from crjax.simulate.designs.hiding import from_table
from crjax.simulate.designs.masked_sets import nested_sets, second_stage
from crjax.simulate.designs.mislabelled import wrong_labels
from crjax.simulate.designs.published import (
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
    "nested_sets",
    "second_stage",
    "wrong_labels",
]

"""From a user's frame or array to the arrays that the model takes."""

from agp_jax.tables.encoder import Design, Encoder
from agp_jax.tables.fitting import fit_encoder
from agp_jax.tables.inputs import table_shape, take_rows
from agp_jax.tables.matching import check_row_order
from agp_jax.tables.messages import DataError, DataWarning
from agp_jax.tables.response import ResponseScale, encode_labels
from agp_jax.tables.weights import check_predictor_weights, check_sample_weight

__all__ = [
    "DataError",
    "DataWarning",
    "Design",
    "Encoder",
    "ResponseScale",
    "check_predictor_weights",
    "check_row_order",
    "check_sample_weight",
    "encode_labels",
    "fit_encoder",
    "table_shape",
    "take_rows",
]

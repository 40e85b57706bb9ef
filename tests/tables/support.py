from agp_jax.tables import check_sample_weight
from agp_jax.tables.response import read_numbers, standardise


def encode_response(y, n_rows, *, sample_weight=None):
    return standardise(read_numbers(y, n_rows), check_sample_weight(sample_weight, n_rows))

"""The draws as every answer needs them: pooled, thinned and conditioned on the data."""

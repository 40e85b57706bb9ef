"""Which predictors matter, and which act together."""

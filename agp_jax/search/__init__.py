"""The warm start: a search for each chain's first state."""

"""From encoded data and settings to a finished run."""

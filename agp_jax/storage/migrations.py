"""The format's number, and how older files are brought up to it."""

FORMAT = 1

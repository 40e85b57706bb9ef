"""The format of saved fits: writing, reading, checking, and migrating older files."""

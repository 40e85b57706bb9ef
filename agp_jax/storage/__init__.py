"""The file format, whole: writing, reading and migrations."""

"""How compiled work is run on this machine. Nothing here outlasts the call that uses it."""

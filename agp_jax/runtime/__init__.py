"""How compiled work is made, kept and run on this machine."""

"""`python -m agp_jax` is the `agp-jax` command."""

from agp_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

"""`python -m episim_jax` is the `episim` command."""

from episim_jax.cli.app import main

if __name__ == "__main__":
    main()

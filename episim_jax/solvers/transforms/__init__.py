"""How JAX's `vmap`, `jvp` and `grad` reach the blocks of a back end."""

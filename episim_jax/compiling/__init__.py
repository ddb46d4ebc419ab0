"""From a JAX function to a cached program: all that leans on the internals of JAX and XLA."""

"""How the work of `crjax.core` is run: padding, compiling and caching programs, threads, and JAX's settings."""

"""Tracing, compiling and caching: the only folder that touches JAX's internals."""

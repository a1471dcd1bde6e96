"""How kernels are compiled and cached. `jit` is what the kernels see of it."""

"""The inner loops: numba on the CPU, plain torch on any device."""

"""How kernels are written, laid out, compiled and run. What they compute is in `kernels`."""

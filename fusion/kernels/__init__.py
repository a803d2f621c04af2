"""What numba kernels are built from: the compiler's settings, array types, small matrices and rotations."""

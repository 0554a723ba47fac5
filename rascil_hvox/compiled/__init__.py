"""What compiled kernels are built from: their cache, SIMD vectors, phasors and scratch memory."""

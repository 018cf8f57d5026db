"""Arrays in, arrays out: frames, IS-NMF, the Wiener posterior, Toeplitz and AR kernels."""

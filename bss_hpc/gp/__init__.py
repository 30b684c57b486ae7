"""The Gaussian process: kernels, output warp, likelihood and posterior."""

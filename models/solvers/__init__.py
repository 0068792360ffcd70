"""Derivatives, generated kernels, and the two methods that use them."""

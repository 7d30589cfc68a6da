"""Makes "qndm" a differentiation method in autograd, JAX and Torch."""

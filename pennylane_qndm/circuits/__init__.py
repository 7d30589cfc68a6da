"""Gates, light cones, paths, slices and couplings: what circuits are built from."""

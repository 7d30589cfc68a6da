"""Gates, observables, light cones and couplings: what detector circuits are built from."""

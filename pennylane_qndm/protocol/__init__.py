"""Detector circuits: paths, light cones, couplings. No devices, autodiff or shots."""

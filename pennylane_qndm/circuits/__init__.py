"""The structure of a user's circuit: its gates, shift rules, light cones and slices."""

"""The semidefinite relaxation: lifts, cones and their projections."""

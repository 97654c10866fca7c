"""The laws of stationary fields on a lattice."""

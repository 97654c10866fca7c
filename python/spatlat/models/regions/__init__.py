"""The laws of regressions on a graph of regions."""

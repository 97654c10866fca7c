"""Gaussian models of regions."""

"""Counts over a latent Gaussian field, by Laplace's approximation."""

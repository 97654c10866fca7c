"""Likelihoods of the observed cells themselves."""

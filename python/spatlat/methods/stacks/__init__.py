"""Fitting a stack of images."""

"""Spatial lag and error models."""

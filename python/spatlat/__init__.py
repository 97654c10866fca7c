"""Spatial correlation models."""

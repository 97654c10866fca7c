"""Whittle's likelihood at scattered points."""

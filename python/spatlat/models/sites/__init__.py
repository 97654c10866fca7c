"""Autoregressions at fixed sites."""

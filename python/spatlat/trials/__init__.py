"""A variety trial in one call."""

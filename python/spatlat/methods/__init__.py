"""A file for each method: from a model and data to an estimate."""

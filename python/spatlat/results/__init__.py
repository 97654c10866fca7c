"""What `fit` returns: one class, with a subclass for what depends on the kind of data."""

"""Every module here is imported, and its `@case` functions are run."""

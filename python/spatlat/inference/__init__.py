"""What follows from a fit: tests, intervals, diagnostics and model choice."""

"""Making sense of what is given: packed values, labels, dates, long tables and formulas."""

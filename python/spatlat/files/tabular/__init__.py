"""The parts of a table: its text, its cells, its margins, and what its columns are for."""

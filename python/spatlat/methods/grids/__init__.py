"""The methods for grids."""

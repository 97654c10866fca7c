"""Benchmarks and Monte Carlo studies. Run them with `./run bench`."""

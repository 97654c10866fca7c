"""Methods for autoregressions, whose statistic takes one pass."""

"""Pictures of fits and predictions. Import this package late: it loads matplotlib."""

#: A standardised residual beyond this is ringed in maps, and listed in a summary.
OUTLYING = 3.0

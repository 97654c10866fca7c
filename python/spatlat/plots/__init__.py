"""Pictures of fits and predictions. Import this package late: it loads matplotlib."""

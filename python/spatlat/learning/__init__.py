"""Estimators for scikit-learn. Importing one needs that package."""

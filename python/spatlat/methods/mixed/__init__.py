"""Mixed models: a field, random terms and a sparse mean, fitted by average-information REML."""

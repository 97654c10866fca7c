"""Fields on continuous space, with one or more variables."""

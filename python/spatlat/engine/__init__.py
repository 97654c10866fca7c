"""What is done in the same way for every kind of data. It imports no method."""

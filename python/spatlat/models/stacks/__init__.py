"""Images as the variables of one field in the plane."""

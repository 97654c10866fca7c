"""What lies in the gaps, and beyond the edge."""

"""Where places lie on the ground: reference systems, geometries and polygons."""

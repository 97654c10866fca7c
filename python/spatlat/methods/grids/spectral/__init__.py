"""Methods that work on Fourier transforms of the grid."""

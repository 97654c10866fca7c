"""What is assumed: parameters, their valid region, spectra, covariances and simulation."""

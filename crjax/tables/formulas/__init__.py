"""From a formula to a design matrix, for the fitted rows and for new data."""

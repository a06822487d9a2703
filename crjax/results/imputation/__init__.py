"""The sampler that imputes blank covariates."""

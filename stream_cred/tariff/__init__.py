"""Estimate class rates by a Bayesian GLM, and add risk loadings to them."""

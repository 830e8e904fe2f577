"""Fit the Bayesian GLM behind a tariff."""

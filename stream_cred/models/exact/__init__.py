"""Exact credibility: conjugate families, whose Bayesian premium is linear."""

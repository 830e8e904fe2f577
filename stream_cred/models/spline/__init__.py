"""Credibility under a loss function from spline theory (Young, 1998)."""

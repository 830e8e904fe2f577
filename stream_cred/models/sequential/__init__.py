"""Generalized sequential credibility (Landsman and Makov), for claims that are not normal."""

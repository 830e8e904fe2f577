"""Robust credibility: Künsch's two estimators, and Gisler's truncation."""

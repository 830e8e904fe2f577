"""Regression credibility (Hachemeister 1975), for premiums with a trend."""

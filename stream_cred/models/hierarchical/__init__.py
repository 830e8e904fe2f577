"""Hierarchical credibility (Jewell 1975), for contracts in nested groups."""

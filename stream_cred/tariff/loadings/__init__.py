"""Risk loadings: simulate a portfolio's losses, and share out their tail."""

"""Class rates by entropic GLM, and risk loadings."""

"""A loss premium as the product of a frequency model and a severity model."""

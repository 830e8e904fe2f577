"""Which model to trust: forecasts of past periods, their scores, and the choice of the best."""

"""From a log to a fitted model: fits, backtests and the choice of the best."""

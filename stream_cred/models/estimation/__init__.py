"""What the models' fits share: a log's observations, estimators and deviances."""

"""Events: their fields and rules, one at a time and as columns."""

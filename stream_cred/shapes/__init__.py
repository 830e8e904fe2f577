"""Rows that are not one event each: payments of a claim, and policies that run over periods."""

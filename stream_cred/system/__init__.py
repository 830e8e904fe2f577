"""Whole-file writes, read-ahead threads and optional libraries."""

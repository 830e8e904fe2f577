"""Whole-file writes, read-ahead threads, a check for memory, and optional libraries."""

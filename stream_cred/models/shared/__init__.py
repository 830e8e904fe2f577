"""Kernels and helpers that several models use."""

"""Robust credibility: Künsch's two estimators, and Gisler's truncation."""

from stream_cred.models.robust.model import Robust

__all__ = ["Robust"]

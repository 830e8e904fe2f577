"""Credibility under a loss function from spline theory (Young, 1998)."""

from stream_cred.models.spline.model import Spline

__all__ = ["Spline"]

"""Generalized sequential credibility (Landsman and Makov), for claims that are not normal."""

from stream_cred.models.sequential.families import Family
from stream_cred.models.sequential.model import Sequential

__all__ = ["Family", "Sequential"]

"""Dynamic credibility: a Robbins-Monro step whose gain does not vanish, for risks that change."""

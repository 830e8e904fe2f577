"""Linear credibility (Bühlmann and Straub 1970), with an optional cap and half-life."""

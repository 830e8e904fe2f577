"""Limited-fluctuation credibility: the square-root rule."""

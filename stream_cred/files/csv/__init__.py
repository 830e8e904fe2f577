"""Read CSV, and text with other separators."""

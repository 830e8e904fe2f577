"""The HTTP service: one process that owns a book, and answers for it."""

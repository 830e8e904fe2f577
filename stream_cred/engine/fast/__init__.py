"""The fast update: one event, for a book in memory, in one call to one kernel.

Each call from Python costs more than the work that it does, so the kernel strings together the same
steps that a projection takes one by one. It decides nothing: an event that may call for a refusal
or a warning, or that has a label which the book has not met, is handed back to be judged by `Book`.
"""

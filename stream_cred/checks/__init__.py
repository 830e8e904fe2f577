"""What is warned of in a log: signs that it means something else than was read.

A check changes no event and refuses no row. `check.py` says what a check is, `codes.py` lists what
can be found, and `log_checks.py` runs them. Each check has a file, named for what it looks for.
"""

"""A hierarchy, and the groups of its five contracts."""

import stream_cred as sc

TWO_LEVELS = sc.Hierarchical(collective=40.0, within=900.0, between=(60, 30, 100))
PATHS = {"A": ["n", "1"], "B": ["n", "1"], "C": ["n", "2"], "D": ["s", "1"], "E": ["s", "1"]}

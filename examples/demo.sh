#!/bin/sh
# Run from the top of the project, with stream-cred on the PATH. `make demo` does both.
set -e

echo "== Four claims, one by one through the sequential formula. The first run compiles the kernels."
python examples/claim_by_claim.py

printf '\n== A real log: five US states over twelve quarters, by Bühlmann-Straub.\n'
stream-cred replay examples/hachemeister.csv --contract state --time quarter --exposure weight

printf '\n== A simulated live book through 2025: its mean premium beside the true cost of the next year.\n'
python examples/live_book.py

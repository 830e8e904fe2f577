"""Claims arrive one by one, and the premium follows. Run: python examples/claim_by_claim.py"""

import stream_cred as sc

model = sc.Sequential(family="hyperbolic", precision=1, beta=0, collective=5, between=1)
engine = sc.Engine(model)
for claim in (6.2, 4.1, 7.5, 90.0):
    quote = engine.update("POL-1", amount=claim)
    print(f"claim {claim:4}  premium {quote.premium:.2f} ± {quote.std_error:.2f}")

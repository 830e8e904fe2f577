"""Follow a simulated book through 2025, and set its mean premium beside the true cost."""

import warnings

import numpy as np

import stream_cred as sc

warnings.simplefilter("ignore", sc.DataWarning)  # the model without a valuation is warned of

history, _ = sc.simulate_live(end="2024-12-31")
valued = sc.Engine(sc.fit(history, development="auto", trend="auto"))
plain = sc.Engine(sc.fit(history))

print("day         true cost  with valuation     without")
seen = 0
for day in ("2024-12-31", "2025-03-31", "2025-06-30", "2025-09-30", "2025-12-31"):
    log, truth = sc.simulate_live(end=day)  # the same book, as it is known on that day
    cost = np.average(truth["loss"], weights=truth["exposure"])
    line = f"{day} {cost:10.0f}    "
    for engine in (valued, plain):
        engine.update_many(log[seen:])
        quotes = engine.premiums(contracts=truth["contract_id"].to_pylist())
        mean = np.average(quotes["premium"], weights=truth["exposure"])
        line += f"{mean:6.0f} {mean / cost - 1:+5.0%}"
    print(line)
    seen = len(log)

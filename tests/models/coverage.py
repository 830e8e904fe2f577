"""How often 1.96 standard errors cover the true mean, in simulated books of five periods that are
each fitted afresh. `python -m tests.models.coverage` prints the manual's table.
"""

import sys
import warnings

import numpy as np
import pyarrow as pa

import stream_cred as sc

PERIODS = 5
LINEAR = sc.BuhlmannStraub(collective=100, within=9000, between=400)
COUNTS = sc.Exact(target="frequency", family="poisson", collective=0.3, prior_weight=20)
LOGS = sc.Sequential(family="normal", precision=1, scale="log", collective=7, between=0.15)
TREND = {"at": 6, "centre": 3, "collective": [200, 10], "between": [[400, 0], [0, 25]]}
LEVELS = [100, 104, 109, 112, 118, 122]


def drawn(model):
    def draw(rng, contracts):
        sample = model._sample(rng, contracts, PERIODS)
        log = {name: pa.array(n, mask=np.isnan(n)) for name, n in sample.numbers.items()}
        log |= {"contract_id": sample.contract, "time": np.floor(sample.period) + 1}
        if sample.groups is not None:
            log["group"] = sample.groups[sample.contract, 0]
        return log, sample.truth

    return draw


def heavy_tailed(rng, contracts):
    """Lognormal claims with a σ of 1.5, on contracts that differ in frequency and in size."""
    rate, size = rng.gamma(8, 1 / 8, contracts), rng.gamma(16, 1 / 16, contracts)
    contract, period = np.divmod(np.arange(contracts * PERIODS), PERIODS)
    exposure = rng.lognormal(1.5, 0.7, contracts)[contract]
    cell = np.repeat(np.arange(len(contract)), rng.poisson(rate[contract] * exposure))
    amount = size[contract[cell]] * rng.lognormal(-(1.5**2) / 2, 1.5, len(cell))
    log = {
        "contract_id": np.append(contract, contract[cell]),
        "time": np.append(period, period[cell]) + 1,
        "exposure": np.append(exposure, np.zeros(len(cell))),
        "amount": np.append(np.zeros(len(contract)), amount),
    }
    return log, rate * size


CASES = {
    "buhlmann-straub": (drawn(LINEAR), {}),
    "buhlmann-straub cap=auto": (heavy_tailed, {"cap": "auto"}),
    "exact family=poisson": (drawn(COUNTS), {"family": "poisson"}),
    "exact family=gamma": (
        drawn(sc.Exact(family="gamma", collective=100, prior_weight=20, dispersion=2)),
        {"family": "gamma"},
    ),
    "hierarchical": (drawn(sc.Hierarchical(collective=100, within=9000, between=[200, 400])), {}),
    "regression": (drawn(sc.Regression(**TREND, within=9000)), {}),
    "dynamic": (
        drawn(sc.Dynamic(levels=LEVELS, start=1, within=1, between=0.1, persistence=0.85)),
        {},
    ),
    "sequential": (
        drawn(
            sc.Sequential(family="log-gamma", precision=2, spread=30, collective=100, between=60)
        ),
        {},
    ),
    "sequential scale=log": (drawn(LOGS), {"scale": "log"}),
    "spline": (drawn(sc.Spline(family="lognormal", median=1000, within=1, between=0.15)), {}),
    "compound": (drawn(sc.Compound(frequency=COUNTS, severity=LOGS)), {}),
}


def coverage(case, contracts, books, **more):
    (draw, fixed), rng, inside = CASES[case], np.random.default_rng(contracts), []
    for _ in range(books):
        log, truth = draw(rng, contracts)
        engine = sc.Engine(sc.fit(log, case.split()[0], **fixed, **more))
        engine.update_many(log)
        table = engine.premiums()
        truth = truth[[*map(int, table["contract_id"].to_pylist())]]
        inside += [
            *(abs(table["premium"].to_numpy() - truth) <= 1.96 * table["std_error"].to_numpy())
        ]
    return np.mean(inside)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.DataWarning)
    for case in sys.argv[1:] or CASES:
        sizes = {5: 400, 8: 400, 30: 200, 300: 40}
        shares = [coverage(case, *size) for size in sizes.items()]
        shares.append(coverage(case, 8, 400, uncertainty="off"))
        print(f"| `{case}` |", *(f"{share:.1%} |" for share in shares), flush=True)

"""The simulation behind risk loadings, at the size of Quijano Xacur's (2019) car example."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count

import numpy as np

from benchmarks.support import SCALE, Result, python, race, span, speed_ratio
from stream_cred.tariff import unifed
from stream_cred.tariff.loadings.scenarios import RiskClass, simulate

CLASSES, SCENARIOS, DRAWS = 2176, int(100_000 * SCALE), 4000
WHOLE = """
import re, time
from benchmarks.loadings import SCENARIOS, portfolio
from stream_cred.tariff.loadings.allocation import Goal, allocate
classes, start = dict(enumerate(portfolio())), time.perf_counter()
allocate(classes, Goal(0.99, scenarios=SCENARIOS))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.perf_counter() - start, peak)
"""


def portfolio() -> list[RiskClass]:
    """About 68,000 risks, most classes with fewer than ten."""
    rng = np.random.default_rng(1)
    sizes = np.ceil(rng.lognormal(1.7, 1.85, CLASSES)).clip(max=1000)
    draws = [centre * rng.lognormal(0, 0.03, DRAWS) for centre in (0.155, 1900, 3, -0.37)]
    return [RiskClass(size, (size / 2) ** 2, *draws) for size in sizes]


def _with_numpy(group: RiskClass) -> tuple[np.ndarray, np.ndarray]:
    """The same method, with its short cuts, over all of a class's scenarios at once."""
    rng, turn = np.random.Generator(np.random.SFC64(1)), np.arange(SCENARIOS) % DRAWS
    size, spread = group.risks, group.risks_variance
    if spread > size:
        risks = rng.negative_binomial(size**2 / (spread - size), size / spread, SCENARIOS)
    else:
        risks = rng.poisson(size, SCENARIOS)
    few, many = np.where(risks <= 32, risks, 0), np.flatnonzero(risks > 32)
    owner = np.repeat(np.arange(SCENARIOS), few)
    logs = np.log1p(rng.random(len(owner)) * np.expm1(group.theta)[turn][owner])
    durations = np.bincount(owner, logs, SCENARIOS) / group.theta[turn]
    mean, variance = unifed.mean(group.theta)[turn[many]], unifed.variance(group.theta)[turn[many]]
    total = risks[many] * mean * (1 - mean) / variance - 1
    durations[many] = risks[many] * rng.beta(total * mean, total * (1 - mean))
    claims, dispersion = rng.poisson(group.frequency[turn] * durations), group.dispersion[turn]
    return rng.gamma(claims / dispersion, group.severity[turn] * dispersion), durations


def run() -> Iterator[Result]:
    some = portfolio()[::32]

    def with_kernel() -> None:
        with ThreadPoolExecutor(cpu_count()) as pool:
            list(pool.map(lambda group: simulate(group, SCENARIOS, True, 1)[0].sum(), some))

    ours, theirs = race(with_kernel, lambda: [_with_numpy(group)[0].sum() for group in some])
    yield speed_ratio(f"simulating {len(some)} classes by {SCENARIOS:,}", ours, "numpy", theirs)
    seconds, kilobytes = map(float, python(WHOLE)().split())
    work, used = f"loading {CLASSES:,} classes by {SCENARIOS:,}", kilobytes * 1024 / 1e9
    yield Result(work, f"{span(seconds)}, {used:.2f} GB at most")

"""`fit` on a panel that is already in memory, against other packages."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from actuarcredibility import BuhlmannStraubModel

import stream_cred as sc
from benchmarks.support import SCALE, Result, ids, process, race, skipped, speed_ratio, work_file

PERIODS = 10
ACTUAR = """
suppressMessages(library(actuar))
panel <- read.csv(commandArgs(TRUE)[1])
fit <- function() cm(%s, panel, ratios = ratio.1:ratio.10, weights = weight.1:weight.10%s)
cat(min(replicate(2, system.time(fit())[["elapsed"]])))
"""


def _panel(contracts: int) -> pl.DataFrame:
    """The long form, having written the wide one that actuar reads."""
    rng, shape = np.random.default_rng(1), (contracts, PERIODS)
    group, time = np.arange(contracts) // 50, np.arange(1, PERIODS + 1)
    level = 1000 + rng.normal(0, 80, contracts)[group] + rng.normal(0, 100, contracts)
    weight = rng.uniform(1, 20, shape)
    trend = rng.normal(10, 10, (contracts, 1)) * time
    ratio = level[:, None] + trend + rng.normal(0, 500 / np.sqrt(weight))
    wide = {"group": group + 1, "contract": np.arange(contracts) + 1}
    for name, values in (("ratio", ratio), ("weight", weight)):
        wide |= {f"{name}.{period}": values[:, period - 1] for period in time}
    pl.DataFrame(wide).write_csv(work_file("panel.csv"))
    long = {name: wide[name].repeat(PERIODS) for name in ("contract", "group")}
    long |= {"time": np.tile(time, contracts), "ratio": ratio.ravel(), "exposure": weight.ravel()}
    return pl.DataFrame(long).rename({"contract": "contract_id"})


def _fit(panel: pl.DataFrame, model: str) -> Callable[[], sc.Model]:
    table = (panel if model == "hierarchical" else panel.drop("group")).to_arrow()
    return lambda: sc.fit(table, model)


def _against_python(panel: pl.DataFrame, kind: str) -> Result:
    fit, frame = _fit(panel, "buhlmann-straub"), panel.to_pandas()
    ours, theirs = race(
        fit, lambda: BuhlmannStraubModel().fit(frame, "contract_id", "ratio", "exposure"), rounds=5
    )
    work = f"`fit` of `buhlmann-straub`, {len(panel) // PERIODS:,} by 10, {kind} ids"
    return speed_ratio(work, ours, "actuarcredibility", theirs)


def run() -> Iterator[Result]:
    panel = _panel(int(100_000 * SCALE))
    texts = pl.Series("contract_id", ids(panel["contract_id"], "POL-", 7))
    yield _against_python(panel.with_columns(texts), "text")
    yield _against_python(panel, "integer")
    try:
        process("Rscript", "-e", "library(actuar)")()
    except (FileNotFoundError, RuntimeError):
        yield skipped("fits against actuar", "they need R with that package")
        return
    trend = ", regformula = ~time, regdata = data.frame(time = 1:10), adj.intercept = TRUE"
    for model, contracts, call in (
        ("buhlmann-straub", 100_000, ("~contract", "")),
        ("hierarchical", 100_000, ("~group + group:contract", "")),
        ("regression", 10_000, ("~contract", trend)),
    ):
        [ours] = race(_fit(_panel(contracts := int(contracts * SCALE)), model), rounds=4)
        theirs = float(process("Rscript", "-e", ACTUAR % call, work_file("panel.csv"))())
        yield speed_ratio(f"`fit` of `{model}`, {contracts:,} by 10", ours, "actuar", theirs)

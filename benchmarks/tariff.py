"""A tariff's fit, against the sampling and the reading that it cannot do without."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.support import Result, race, time_ratio, work_file
from stream_cred import DataWarning
from stream_cred.engine.intake.logs import Intake
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.tariff.glm.estimate import glm_of
from stream_cred.tariff.glm.fit import TariffFit
from stream_cred.tariff.glm.posterior import Posterior
from stream_cred.tariff.glm.priors import resolve
from stream_cred.tariff.tariff import fit_tariff

FORMULA = "bands(veh_value, 1.2, 1.86) + veh_body + C(agecat)"
COLUMNS = {"count": "numclaims"}


def policies(size: int = 67_856) -> pl.DataFrame:
    """The Australian motor policies if they are at hand, or else simulated ones like them."""
    folder = os.environ.get("STREAM_CRED_DATA")
    if folder:
        return pl.read_csv(Path(folder) / "australian-motor.csv.gz", infer_schema_length=None)
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0.01, 1, size)
    age = rng.integers(1, 7, size)
    columns = {
        "veh_value": rng.lognormal(0.4, 0.6, size).round(2),
        "veh_body": rng.choice([*"ABCDEFGHIJKLM"], size),
        "agecat": age,
        "exposure": exposure,
        "numclaims": rng.poisson(exposure * np.exp(-1.6 - 0.08 * age)),
    }
    return pl.DataFrame(columns)


def read(path: Path) -> TariffFit:
    job = TariffFit(None, None, {"formula": FORMULA, "family": "poisson"})
    with opened(path, job.naming(Naming.of(COLUMNS))) as log:
        job.read(Intake(log))
    return job


def run() -> Iterator[Result]:
    frame = policies()
    once = work_file("policies.csv")
    tenfold = work_file("policies-10.csv")
    frame.write_csv(once)
    pl.concat([frame] * 10).write_csv(tenfold)
    job = read(once)
    glm = glm_of(job.sums, job.sums.classes(), job.settings)
    posterior = Posterior(glm, resolve({}, glm), 1.0, varies=False)
    fit = partial(fit_tariff, formula=FORMULA, family="poisson", columns=COLUMNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # repeated rows are overdispersed
        sampling, small, large, reading = race(
            partial(posterior.sample, job.settings),
            partial(fit, once),
            partial(fit, tenfold),
            partial(read, tenfold),
        )
    yield time_ratio(f"entropic fit of {len(frame):,} policies", small, "its sampling", sampling)
    yield time_ratio(
        "the same with ten times the rows", large, "that fit, and reading them", small + reading
    )

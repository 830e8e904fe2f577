import numpy as np
import pandas as pd
import pytest

import stream_cred as sc

pytestmark = pytest.mark.exhaustive


def test_credibility_improves_on_the_tariff_in_2010(data):
    book = pd.read_csv(data / "wisconsin-policies.csv").assign(exposure=1.0)
    book = book.rename(columns={"PolicyNum": "contract_id", "Year": "time", "Freq": "count"})
    past, next_year = book[book["time"] < 2010], book[book["time"] == 2010]
    types = "TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    tariff = sc.fit_tariff(past, f"LnCoverage + lnDeduct + Fire5 + {types}", "poisson", draws=500)
    engine = sc.Engine(sc.fit(past, tariff=tariff))
    engine.update_many(past)
    quotes = [
        engine.premium(row["contract_id"], factors={c: row[c] for c in tariff.card.columns})
        for row in next_year.to_dict("records")
    ]

    def mean_deviance(means):
        counts = next_year["count"].to_numpy()
        return 2 * np.mean(counts * np.log(np.maximum(counts, 1) / means) - counts + means)

    alone = mean_deviance(np.array([quote.class_rate for quote in quotes]))
    joined = mean_deviance(np.array([quote.premium for quote in quotes]))
    # An independent maximum-likelihood fit with the same factors gave 2.74 and 1.43.
    assert (alone, joined) == pytest.approx((2.74, 1.43), rel=0.03)

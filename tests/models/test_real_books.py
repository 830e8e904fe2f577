"""Every model on every real book that it suits: finite, not negative, and balanced."""

import numpy as np
import pandas as pd
import pytest

import stream_cred as sc
from stream_cred.events.record import TARGETS
from stream_cred.models.registry import MODELS
from tests.books import BOOKS, book

FITS = {name: (name, {}) for name in MODELS} | {
    "capped": ("buhlmann-straub", {"cap": "auto"}),
    "log scale": ("sequential", {"scale": "log"}),
    "inverse-gamma": ("spline", {"family": "inverse-gamma", "shape": 1.2}),
}
CLAIM_FILES = ["Wisconsin, policies and claims", "TSA claims", "Spanish motor claims"]


def log_of(data, name):
    if name in BOOKS:
        return book(data, name)
    if name == CLAIM_FILES[0]:
        policies, claims = book(data, BOOKS[0]).drop(columns="count"), book(data, BOOKS[2])
        return pd.concat([policies, claims.merge(policies[["contract_id", "time"]])])
    if name == CLAIM_FILES[1]:
        claims = pd.read_csv(data / "tsa-claims-2014.csv").dropna(subset="Airport Code")
        amount = pd.to_numeric(
            claims["Close Amount"].str.replace(r"[$, ]", "", regex=True), "coerce"
        )
        return pd.DataFrame({"contract_id": claims["Airport Code"], "amount": amount})[amount > 0]
    claims = pd.read_csv(data / "spanish-motor-claims.csv", sep=";")
    return pd.DataFrame({"contract_id": claims["ID"], "amount": claims["Cost_claims_by_type"]})


def suits(name, fit, log):
    """By what each model's page says that it needs."""
    is_claims = "exposure" not in log
    return {
        "sequential": is_claims or name == CLAIM_FILES[0],
        "spline": is_claims or name == CLAIM_FILES[0],
        "compound": name == CLAIM_FILES[0],
        "dynamic": "time" in log,
        "regression": "time" in log,
    }.get(FITS[fit][0], fit != "capped" or "amount" in log)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", BOOKS + CLAIM_FILES)
def test_every_model(data, name):
    log = log_of(data, name)
    for fit, (kind, fixed) in FITS.items():
        if not suits(name, fit, log):
            continue
        own = (
            log.assign(group=pd.factorize(log["contract_id"])[0] % 2)
            if fit == "hierarchical"
            else log
        )
        is_by_period = kind == "robust" and "exposure" in log
        target = ("frequency" if "count" in log else "loss") if is_by_period else None
        engine = sc.Engine(model := sc.fit(own, kind, target=target, **fixed))
        engine.update_many(own)
        table = engine.premiums().to_pandas()
        assert np.isfinite(table["premium"]).all(), fit
        assert table["premium"].min() >= 0, fit
        assert table["credibility"].dropna().between(0, 1 + 1e-12).all(), fit
        assert (table["std_error"].dropna() > 0).all(), fit
        assert model.evidence["premiums_over_losses"] == pytest.approx(1, abs=0.02), fit
        if kind not in ("dynamic", "regression"):  # those two quote for a later period
            losses = log[TARGETS[model.target][0]].sum()
            assert table["weight"] @ table["premium"] == pytest.approx(losses, rel=0.02), fit


def test_the_balance_can_be_turned_off(data):
    claims = book(data, "Wisconsin, severities")
    with pytest.warns(sc.DataWarning, match='left so, because "balance" was given'):
        engine = sc.Engine(sc.fit(claims, "spline", balance=False))
    engine.update_many(claims)
    table = engine.premiums().to_pandas()
    assert table["weight"] @ table["premium"] / claims["amount"].sum() == pytest.approx(
        0.53, abs=0.01
    )


def test_intervals_of_skewed_losses_start_at_zero_or_above(data):
    log = book(data, "Wisconsin, losses")
    engine = sc.Engine(model := sc.fit(log, "exact"))
    engine.update_many(log)
    assert model.family == "poisson"
    assert min(model.interval(engine.premium(c))[0] for c in set(log["contract_id"])) >= 0
    with pytest.warns(sc.DataWarning, match="skewed and never negative"):
        sc.fit(log, "exact", family="normal")

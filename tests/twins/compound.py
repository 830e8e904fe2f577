import stream_cred as sc
from tests.twins import engine

_FREQUENCY = sc.Exact(family="poisson", target="frequency", collective=0.5, prior_weight=4.0)
_SEVERITY = sc.Sequential(family="normal", precision=1.0, scale="log", collective=3, between=0.3)
EXAMPLES = {"compound": sc.Compound(frequency=_FREQUENCY, severity=_SEVERITY)}


def takes(model, content):
    return engine.takes(model.frequency, content) and engine.takes(model.severity, content)


def quote(model, events, as_of=None):
    parts = (model.frequency, model.severity)
    return combine(*(engine.twin_of(m).quote(m, events, as_of) for m in parts))


def combine(f, s):
    premium = f["premium"] * s["premium"]
    # E[(FS)²] - E[FS]², for independent F and S.
    square = (f["premium"] ** 2 + f["std_error"] ** 2) * (s["premium"] ** 2 + s["std_error"] ** 2)
    observed = None if None in (f["observed"], s["observed"]) else f["observed"] * s["observed"]
    return {
        "weight": f["weight"],
        "observed": 0.0 if f["observed"] == 0 else observed,
        "credibility": None,
        "premium": premium,
        "std_error": (square - premium**2) ** 0.5,
    }

"""The real books, each as the arguments of `sc.fit`."""

from functools import cache

import pandas as pd

_WISCONSIN = {"PolicyNum": "contract_id", "Year": "time"}
_POLICIES = _WISCONSIN | {"BCcov": "exposure"}
_COLUMNS = {
    "Wisconsin, claim counts": ("wisconsin-policies.csv", _POLICIES | {"Freq": "count"}),
    "Wisconsin, losses": ("wisconsin-policies.csv", _POLICIES | {"y": "amount"}),
    "Wisconsin, severities": ("wisconsin-claims.csv", _WISCONSIN | {"Claim": "amount"}),
    "Workers' compensation": (
        "workers-comp.csv",
        {"CL": "contract_id", "YR": "time", "PR": "exposure", "LOSS": "amount"},
    ),
    "Schedule P, first valuations": (
        "schedule-p-first-valuation.csv",
        {"GRCODE": "contract_id", "AccidentYear": "time"}
        | {"EarnedPremNet": "exposure", "IncurLoss": "amount"},
    ),
    "French fleets, claim counts": (
        "fleet-policies.csv.gz",
        {"PolicyID": "contract_id", "Year": "time", "Exposure": "exposure", "ClaimNb": "count"},
    ),
    "Hachemeister": (
        "hachemeister.csv",
        {"state": "contract_id", "quarter": "time", "weight": "exposure", "ratio": "ratio"},
    ),
}
BOOKS = list(_COLUMNS)


@cache
def book(data, name):
    """A frame whose columns are named after the fields."""
    file, columns = _COLUMNS[name]
    frame = pd.read_csv(data / file, usecols=list(columns)).rename(columns=columns)
    if "ratio" in frame:
        frame["amount"] = frame.pop("ratio") * frame["exposure"]
    return frame

"""Find the key that a message needs in a hierarchy: its contract's top-level group."""

import json

import pyarrow as pa

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import TOTAL
from stream_cred.events.log import Log


def top_groups(paths: pa.Array) -> pa.Array:
    """The first level of each group's path, which is a JSON list."""
    distinct = paths.dictionary_encode()
    tops = [json.loads(path)[0] for path in distinct.dictionary.to_pylist()]
    return pa.array(tops, pa.string()).take(distinct.indices)


class GroupKeys:
    """The top-level group of each contract of a log, which may give it on any one row."""

    def __init__(self, log: Log) -> None:
        self._top_groups: dict[str, str] = {}
        ungrouped: set[str] = set()
        for batch in Intake(log, lenient=True).batches():
            good = batch.verdict < TOTAL
            ids = batch.contract_id.filter(good).to_pylist()
            tops = [] if batch.group is None else top_groups(batch.group.filter(good)).to_pylist()
            for contract, top in zip(ids, tops, strict=False):
                if top is not None and self._top_groups.setdefault(contract, top) != top:
                    raise no_key(contract, "is in two top-level groups")
            ungrouped.update(contract for contract in ids if contract not in self._top_groups)
        for contract in sorted(ungrouped - self._top_groups.keys()):
            raise no_key(contract, "has no group in the log")

    def __call__(self, contract_ids: pa.Array) -> pa.Array:
        return pa.array([self._top_groups[id_] for id_ in contract_ids.to_pylist()], pa.string())


def no_key(contract: str, why: str) -> InputError:
    return InputError(
        f"Contract {quoted(contract)} {why}, so its messages have no key. Nothing was sent. "
        "Correct the log, or give --key contract if the model is not hierarchical."
    )

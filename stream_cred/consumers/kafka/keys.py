"""Find the key that a message needs in a hierarchy: its contract's top-level group."""

import json

import pyarrow as pa

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import TOTAL, ReadBatch
from stream_cred.events.log import Log
from stream_cred.hints import Hint, Option


def top_groups(paths: pa.Array) -> pa.Array:
    """The first level of each group's path, which is a JSON list."""
    distinct = paths.dictionary_encode()
    tops = [json.loads(path)[0] for path in distinct.dictionary.to_pylist()]
    return pa.array(tops, pa.string()).take(distinct.indices)


class GroupKeys:
    """The top-level group of each contract of a log, which may give it on any one row."""

    def __init__(self, log: Log) -> None:
        self._top_groups: dict[str, str] = {}
        ungrouped: set[str] = set()  # when their rows were read
        for batch in Intake(log, lenient=True).batches():
            contracts = self._note_groups(batch)
            ungrouped.update(contract for contract in contracts if contract not in self._top_groups)
        still_ungrouped = ungrouped - self._top_groups.keys()
        if still_ungrouped:
            raise no_key(min(still_ungrouped), "has no group in the log")

    def _note_groups(self, batch: ReadBatch) -> list[str]:
        """Record the groups that the batch's good rows give, and return those rows' contracts."""
        is_good = batch.verdict < TOTAL
        contracts: list[str] = batch.contract_id.filter(is_good).to_pylist()
        if batch.group is None:
            return contracts
        groups = top_groups(batch.group.filter(is_good)).to_pylist()
        for contract, group in zip(contracts, groups, strict=True):
            if group is None:
                continue
            first_group = self._top_groups.setdefault(contract, group)
            if group != first_group:
                raise no_key(contract, "is in two top-level groups")
        return contracts

    def __call__(self, contract_ids: pa.Array) -> pa.Array:
        return pa.array([self._top_groups[id_] for id_ in contract_ids.to_pylist()], pa.string())


def no_key(contract: str, why: str) -> InputError:
    other_remedy = Hint(", or give {} if the model is not hierarchical", Option("key", "contract"))
    return InputError(
        f"Contract {quoted(contract)} {why}, so its messages have no key. Nothing was sent. "
        f"Correct the log{other_remedy}."
    )

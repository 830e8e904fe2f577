"""A log's rows, summed into classes as they are read."""

from collections.abc import Sequence

import numpy as np

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.events.naming import FACTOR
from stream_cred.events.record import TARGETS
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.card import factors_of
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.contents import ClassSum
from stream_cred.tariff.glm.families import Family
from stream_cred.tariff.glm.formula import Formula, sort_key
from stream_cred.tariff.rows import Key, Rows, live_rows

_ROWS, _WEIGHT, _TOTAL, _SCATTER = range(4)


class ClassSums:
    """Running sums for each class. Memory grows with the classes alone, unless events have ids.

    A class is known by its key, the value of each expression in the formula. It also keeps a label,
    the factors of one of its rows as JSON.
    """

    def __init__(self, formula: Formula, family: Family, target: str) -> None:
        self.formula, self.family, self.target = formula, family, target
        self.has_ids = False
        self._fields = TARGETS.get(target, ("exposure",))  # a duration reads only that
        self._places: dict[Key, int] = {}
        self._labels: list[str | None] = []
        self._sums = np.zeros((4, 0))  # rows, weight, total and scatter, by class

    def restore(self, saved: Sequence[ClassSum], has_ids: bool) -> None:
        labels = [row.factors for row in saved]
        places = self._locate(labels, self._keys(labels))
        sums = np.array([(row.rows, row.weight, row.total, row.scatter) for row in saved], float)
        self._merge(places, sums.T)
        self.has_ids = has_ids

    def read(self, intake: Intake) -> None:
        self._check_columns(intake.log)
        has_ids = "event_id" in intake.log.fields
        self.has_ids |= has_ids
        batches = intake.batches(reads_counts=self.target in ("frequency", "severity"))
        for rows in live_rows(batches, has_ids, self._keys, self._screen):
            self._add(rows)

    def _check_columns(self, log: Log) -> None:
        for field in sorted({*self._fields} - log.fields):
            raise InputError(
                f'The target "{self.target}" needs the {field}, and the log has none. '
                f"Name its column with --{field} COLUMN, or choose another --target."
            )
        for name in self.formula.columns:
            if not log.fields & {"factors", f"{FACTOR}{name}"}:
                header = ", ".join(map(quoted, log.sources[0].header[:40]))
                raise InputError(
                    f"The formula uses {quoted(name)}, and there is no such column. "
                    f"The columns of {log.sources[0].name} are {header}."
                )
        if self._places and "event_id" in log.fields and self.has_ids:
            raise InputError(
                "A tariff keeps sums and no event ids, so it cannot tell whether these rows repeat "
                "or revise its own. Fit all the logs together; or, if every row is new, leave out "
                "--event-id or --ignore its column."
            )

    def _keys(self, labels: Sequence[str | None]) -> list[Key]:
        values = self.formula.values(factors_of(labels, self.formula.columns))
        return list(zip(*values, strict=True)) if values else [()] * len(labels)

    def _observe(self, records: Array) -> tuple[Floats, Floats]:
        """Totals and weights, NaN where absent."""
        if self.target == "duration":
            return records["exposure"], np.where(np.isnan(records["exposure"]), np.nan, 1.0)
        total, weight = TARGETS[self.target]
        return records[total], records[weight]

    def _adds(self, records: Array) -> Array:
        """Which records have a total or a weight."""
        total, weight = self._observe(records)
        return (np.abs(total) > 0) | (np.abs(weight) > 0)

    def _screen(self, batch: ReadBatch, rows: Rows) -> None:
        """Refuse the rows that have no class, or a response that the family cannot have."""
        _, codes, labels, keys = rows
        matters = self._adds(batch.records) & ~batch.void
        classless = np.array([None in key for key in keys], bool)[codes]
        batch.refuse(
            None, matters & classless, lambda row: self._lack(labels[codes[row]], keys[codes[row]])
        )
        family, (total, weight) = self.family, self._observe(batch.records)
        # A total with no weight adjusts its class, as a recovery does, and a zero may be one of
        # many claim-free policies. Their classes are checked once they are summed.
        outside = matters & (weight > 0) & (np.abs(total) > 0) & ~family.allows(total)
        reason = f"is outside the {family.name} family's support: it must be {family.support}"
        batch.refuse(self._fields[0], outside, reason)

    def _lack(self, label: str | None, key: Key) -> str:
        """Why a row has no class."""
        text = self.formula.expressions[key.index(None)]
        for name, [value] in factors_of([label], expression(text).names).items():
            if value is None or not str(value).strip():
                return f"the row lacks the rating factor {quoted(name)}, so it has no class"
        return f"the row gives no finite number for {text}"

    def _add(self, rows: Rows) -> None:
        records, codes, labels, keys = rows
        adds = self._adds(records)
        stated, weight = self._observe(records)
        total, weight = np.nan_to_num(stated[adds]), np.nan_to_num(weight[adds])
        used, codes = np.unique(codes[adds], return_inverse=True)
        places = self._locate([labels[n] for n in used], [keys[n] for n in used])
        is_whole = (weight > 0) & ~np.isnan(stated[adds])
        scatter = np.where(is_whole, 0.0, np.nan)
        self._merge(places[codes], np.array([np.ones(len(codes)), weight, total, scatter]))

    def _locate(self, labels: Sequence[str | None], keys: Sequence[Key]) -> Array:
        """Each key's place in the sums. A new class takes the next place."""
        for label, key in zip(labels, keys, strict=True):
            if key not in self._places:
                self._places[key] = len(self._labels)
                self._labels.append(label)
        return np.array([self._places[key] for key in keys], np.int64)

    def _merge(self, places: Array, parts: Floats) -> None:
        """Add `parts` to the classes at `places`. Scatter also gains the spread of their means."""
        places = np.concatenate([np.arange(self._sums.shape[1]), places])
        parts = np.hstack([self._sums, parts])
        sums = np.array([np.bincount(places, part, len(self._labels)) for part in parts], float)
        with np.errstate(all="ignore"):
            means = (sums[_TOTAL] / sums[_WEIGHT])[places]
            between = parts[_WEIGHT] * (parts[_TOTAL] / parts[_WEIGHT] - means) ** 2
        sums[_SCATTER] += np.bincount(places, between, len(self._labels))
        self._sums = sums

    def classes(self) -> list[ClassSum]:
        """The classes with any weight, in an order that does not depend on that of the rows."""
        found = []
        for key in sorted(self._places, key=lambda key: [*map(sort_key, key)]):
            place = self._places[key]
            rows, weight, total, scatter = self._sums[:, place].tolist()
            if max(abs(weight), abs(total)) < 1e-12:  # cancelled in full
                continue
            self._check_class(key, weight, total)
            found.append(
                ClassSum(
                    factors=self._labels[place],
                    rows=int(rows),
                    weight=weight,
                    total=total,
                    scatter=scatter if np.isfinite(scatter) else None,
                )
            )
        if not found:
            raise InputError(f'No row has any weight for the target "{self.target}".')
        return found

    def _check_class(self, key: Key, weight: float, total: float) -> None:
        if weight > 0 and self.family.allows(np.array(total / weight)):
            return
        pairs = zip(self.formula.expressions, key, strict=True)
        name = ", ".join(f"{text} = {quoted(value)}" for text, value in pairs) or "of all rows"
        if weight <= 0:
            raise InputError(
                f"The class {name} has a total of {total:g} and a weight of {weight:g}. "
                "Add the rows that give it weight, or merge it with another."
            )
        raise InputError(
            f"The class {name} has a mean of {total / weight:g}, outside the {self.family.name} "
            f"family's support: it must be {self.family.support}. Merge levels, or use another "
            "family or target."
        )

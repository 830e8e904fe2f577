"""A log's rows, summed into classes as they are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.events.naming import FACTOR
from stream_cred.events.record import TARGETS
from stream_cred.hints import COLUMN, Column, Hint, Option
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.card import by_row, factors_of
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.contents import ClassSum
from stream_cred.tariff.glm.families import Family
from stream_cred.tariff.glm.formula import Formula, SortKey, sort_key
from stream_cred.tariff.rows import Key, Rows, live_rows

_CANCELLED = 1e-12  # a weight or total below this is the rounding error of rows that cancel
_COLUMNS_IN_MESSAGE = 40


class _Sums(NamedTuple):
    """The figures of `ClassSum`, for each of some classes or rows. An unknown scatter is NaN."""

    rows: Floats
    weight: Floats
    total: Floats
    scatter: Floats


class ClassSums:
    """Running sums for each class. Memory grows with the classes alone, unless events have ids.

    A class is known by its key, the value of each expression in the formula. It also keeps a label,
    the factors of one of its rows as JSON.
    """

    def __init__(self, formula: Formula, family: Family, target: str) -> None:
        self.formula = formula
        self.family = family
        self.target = target
        self.has_ids = False
        self._fields = ("exposure",) if target == "duration" else TARGETS[target]
        self._places: dict[Key, int] = {}  # of each class, in the labels and the sums
        self._labels: list[str | None] = []
        self._sums = _Sums(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))

    def restore(self, saved: Sequence[ClassSum], has_ids: bool) -> None:
        """Start from the sums of an earlier tariff."""
        labels = [row.factors for row in saved]
        sums = _Sums(
            rows=np.array([row.rows for row in saved], float),
            weight=np.array([row.weight for row in saved], float),
            total=np.array([row.total for row in saved], float),
            scatter=np.array([row.scatter for row in saved], float),
        )
        self._merge(self._locate(labels, self._keys(labels)), sums)
        self.has_ids = has_ids

    def read(self, intake: Intake) -> None:
        self._check_fields(intake.log)
        self._check_factors(intake.log)
        has_ids = "event_id" in intake.log.fields
        if has_ids:
            self._check_no_earlier_ids()
            self.has_ids = True
        batches = intake.batches(reads_counts=self.target in ("frequency", "severity"))
        for rows in live_rows(batches, has_ids, self._keys, self._screen):
            self._add(rows)

    def _check_fields(self, log: Log) -> None:
        missing = set(self._fields) - log.fields
        if missing:
            field = min(missing)
            advice = Hint(
                " Name its column with {}, or choose another {}.",
                Column(field, COLUMN),
                Option("target"),
            )
            raise InputError(
                f'The target "{self.target}" needs the {field}, and the log has none.{advice}'
            )

    def _check_factors(self, log: Log) -> None:
        if "factors" in log.fields:  # one column holds them all, so only a row can lack one
            return
        for name in self.formula.columns:
            if f"{FACTOR}{name}" not in log.fields:
                source = log.sources[0]
                header = ", ".join(map(quoted, source.header[:_COLUMNS_IN_MESSAGE]))
                raise InputError(
                    f"The formula uses {quoted(name)}, and there is no such column. "
                    f"The columns of {source.name} are {header}."
                )

    def _check_no_earlier_ids(self) -> None:
        if self._places and self.has_ids:
            drop_ids = Hint(
                "leave out {} or {} its column",
                Column("event_id"),
                Option("ignore"),
                otherwise="leave out the column of event ids",
            )
            raise InputError(
                "A tariff keeps sums and no event ids, so it cannot tell whether these rows repeat "
                "or revise its own. Fit all the logs together; or, if every row is new, "
                f"{drop_ids}."
            )

    def _keys(self, labels: Sequence[str | None]) -> list[Key]:
        values = self.formula.values(factors_of(labels, self.formula.columns))
        return list(by_row(values, len(labels)))

    def _totals_and_weights(self, records: Array) -> tuple[Floats, Floats]:
        """Each record's total and weight for the target, NaN where absent."""
        if self.target == "duration":  # a row is one risk, and its exposure is how long it stayed
            exposure = records["exposure"]
            return exposure, np.where(np.isnan(exposure), np.nan, 1.0)
        total_field, weight_field = TARGETS[self.target]
        return records[total_field], records[weight_field]

    def _screen(self, batch: ReadBatch, rows: Rows) -> None:
        """Refuse the rows that have no class, or a response that the family cannot have."""
        total, weight = self._totals_and_weights(batch.records)
        matters = _has_experience(total, weight) & ~batch.void

        def why_classless(row: int) -> str:
            code = rows.codes[row]
            return self._why_classless(rows.labels[code], rows.keys[code])

        is_classless = np.array([None in key for key in rows.keys], bool)[rows.codes]
        batch.refuse(None, matters & is_classless, why_classless)

        # A total with no weight adjusts its class, as a recovery does, and a zero may be one of
        # many claim-free policies. Their classes are checked once they are summed.
        family = self.family
        is_response = matters & (weight > 0) & (np.abs(total) > 0)
        reason = f"is outside the {family.name} family's support: it must be {family.support}"
        batch.refuse(self._fields[0], is_response & ~family.allows(total), reason)

    def _why_classless(self, label: str | None, key: Key) -> str:
        text = self.formula.expressions[key.index(None)]
        for name, [value] in factors_of([label], expression(text).names).items():
            if value is None or not str(value).strip():
                return f"the row lacks the rating factor {quoted(name)}, so it has no class"
        return f"the row gives no finite number for {text}"

    def _add(self, rows: Rows) -> None:
        total, weight = self._totals_and_weights(rows.records)
        kept = _has_experience(total, weight)
        total = total[kept]
        weight = weight[kept]

        used, codes = np.unique(rows.codes[kept], return_inverse=True)
        labels = [rows.labels[code] for code in used]
        keys = [rows.keys[code] for code in used]
        places = self._locate(labels, keys)[codes]

        # A row has no scatter about its own mean. One without a mean makes its class's unknown.
        has_mean = (weight > 0) & ~np.isnan(total)
        sums = _Sums(
            rows=np.ones(len(codes)),
            weight=np.nan_to_num(weight),
            total=np.nan_to_num(total),
            scatter=np.where(has_mean, 0.0, np.nan),
        )
        self._merge(places, sums)

    def _locate(self, labels: Sequence[str | None], keys: Sequence[Key]) -> Array:
        """Each key's place in the sums. A new class takes the next place."""
        for label, key in zip(labels, keys, strict=True):
            if key not in self._places:
                self._places[key] = len(self._labels)
                self._labels.append(label)
        return np.array([self._places[key] for key in keys], np.int64)

    def _merge(self, places: Array, added: _Sums) -> None:
        """Add some sums to the classes at `places`. A class's sums so far are one more part."""
        places = np.concatenate([np.arange(len(self._sums.rows)), places])
        parts = _Sums._make(np.concatenate(pair) for pair in zip(self._sums, added, strict=True))

        def by_class(values: Floats) -> Floats:
            return np.bincount(places, values, len(self._labels)).astype(float)

        weight = by_class(parts.weight)
        total = by_class(parts.total)
        # A class's scatter is that within its parts, and that of their means about its own.
        with np.errstate(all="ignore"):
            class_means = (total / weight)[places]
            between = parts.weight * (parts.total / parts.weight - class_means) ** 2
        scatter = by_class(parts.scatter) + by_class(between)
        self._sums = _Sums(by_class(parts.rows), weight, total, scatter)

    def classes(self) -> list[ClassSum]:
        """The classes with any weight, in an order that does not depend on that of the rows."""
        classes = []
        for key in sorted(self._places, key=_class_order):
            place = self._places[key]
            weight = self._sums.weight.item(place)
            total = self._sums.total.item(place)
            scatter = self._sums.scatter.item(place)
            if max(abs(weight), abs(total)) < _CANCELLED:
                continue
            self._check_class(key, weight, total)
            classes.append(
                ClassSum(
                    factors=self._labels[place],
                    rows=int(self._sums.rows[place]),
                    weight=weight,
                    total=total,
                    scatter=scatter if np.isfinite(scatter) else None,
                )
            )
        if not classes:
            raise InputError(f'No row has any weight for the target "{self.target}".')
        return classes

    def _check_class(self, key: Key, weight: float, total: float) -> None:
        if weight <= 0:
            raise InputError(
                f"The class {self._class_name(key)} has a total of {total:g} and a weight of "
                f"{weight:g}. Add the rows that give it weight, or merge it with another."
            )
        mean = total / weight
        if not self.family.allows(np.array(mean)):
            raise InputError(
                f"The class {self._class_name(key)} has a mean of {mean:g}, outside the "
                f"{self.family.name} family's support: it must be {self.family.support}. "
                "Merge levels, or use another family or target."
            )

    def _class_name(self, key: Key) -> str:
        pairs = zip(self.formula.expressions, key, strict=True)
        return ", ".join(f"{text} = {quoted(value)}" for text, value in pairs) or "of all rows"


def _has_experience(total: Floats, weight: Floats) -> Array:
    """Which rows have a total or a weight that is neither absent nor zero."""
    return (np.abs(total) > 0) | (np.abs(weight) > 0)


def _class_order(key: Key) -> list[SortKey]:
    return [sort_key(value) for value in key]

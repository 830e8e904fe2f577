"""One book, split into files in many ways, gives its own premiums or a message on why not."""

import csv
import random
from collections import defaultdict
from pathlib import Path

import pytest

from tests.intake.support import MODELS, figures, premium, warnings_of

pytestmark = pytest.mark.slow


class Book:
    """Its clean premiums are worked out before any fault is put in."""

    def __init__(self, draw, half_life):
        self.draw, self.options, self.policies, self.claims = draw, [], [], []
        sums = defaultdict(lambda: [0.0, 0.0])
        for number in draw.sample(range(1001, 9999), draw.randint(3, 9)):
            for year in range(draw.randint(2018, 2021), 2024):
                share = 0.5 ** (2023 - year) if half_life else 1
                row = {"contract_id": f"{number}", "time": f"{year}-01-01"}
                self.policies.append(row | {"exposure": (exposure := draw.randint(200, 900) / 100)})
                sums[f"{number}"][1] += share * exposure
                for _ in range(draw.randint(year == 2023, 3)):
                    day = f"{year}-{draw.randint(1, 12):02}-{draw.randint(13, 28)}"
                    claim = {"time": day, "event_id": f"C{len(self.claims) + 100}"}
                    self.claims.append(row | claim | {"amount": draw.randint(10**4, 10**5) / 100})
                    sums[f"{number}"][0] += share * self.claims[-1]["amount"]
        self.expected = {id_: premium(*own) for id_, own in sums.items()}
        self.footer = lambda rows: []

    def write(self):
        names = []
        for kind, rows in (("p", self.policies), ("c", self.claims)):
            self.draw.shuffle(rows)
            count = self.draw.randint(1, max(min(3, len(rows) // 3), 1))
            for part in range(count):
                names.append(f"{kind}{part}.csv")
                columns = self.draw.sample([*rows[0]], len(rows[0]))
                with Path(names[-1]).open("w", newline="", encoding="utf-8") as file:
                    writer = csv.DictWriter(file, columns, delimiter=self.draw.choice(",;\t"))
                    writer.writeheader()
                    writer.writerows([*rows[part::count], *self.footer(rows[part::count])])
        return self.draw.sample(names, len(names))


# Each fault returns the words that must name it, and the options that mend it; or nothing, if the
# files must be read rightly as they are.


def no_fault(book):
    pass


def exposure_on_claims(book):
    of = {(row["contract_id"], row["time"][:4]): row["exposure"] for row in book.policies}
    for row in book.claims:
        row["exposure"] = of[row["contract_id"], row["time"][:4]]
    return "Two files give exposure", ["--ignore", "c*.csv:exposure"]


def sum_insured_called_amount(book):
    for row in book.policies:
        row["Amount"] = 250_000
    for row in book.claims:
        row["Paid"] = row.pop("amount")
    book.options += ["--amount", "Paid"]
    return "is read as the amount too", ["--ignore", "p*.csv:Amount"]


def id_spelt_otherwise(book):
    row = book.draw.choice(book.claims)
    row["contract_id"] = book.draw.choice(["{}.0", "00{}", "P-{}"]).format(
        was := row["contract_id"]
    )
    return f'is like "{was}"', None


def policies_left_out(book):
    gone = book.claims[0]["contract_id"]
    book.policies = [row for row in book.policies if row["contract_id"] != gone]
    return "met no exposure", None


def year_left_out(book):
    claim = next(row for row in book.claims if row["time"] > "2023")
    gone = claim["contract_id"], "2023-01-01"
    book.policies = [row for row in book.policies if (row["contract_id"], row["time"]) != gone]
    return "has no exposure", None


def marks_for_ids(book):
    for row in book.claims[::2]:
        row["event_id"] = book.draw.choice(["NA", "NULL"])


def marks_for_amounts(book):
    for row in book.policies:
        row["amount"] = book.draw.choice(["NA", ".", "NULL"])


def rounded_ids(book):
    for row in book.claims:
        row["event_id"] = "2.02301E+12"
    return "digits are lost", None


def totals(book):
    label = book.draw.choice(["", "Total", "Ukupno", "总计"])

    def footer(rows):
        field = "amount" if "amount" in rows[0] else "exposure"
        return [{"contract_id": label, field: round(sum(row[field] for row in rows), 2)}]

    book.footer = footer


def valuations(book):
    for row in book.claims:
        row |= {"ClaimNo": row.pop("event_id"), "ValuedAt": "2024-12-31"}
    book.claims += [row | {"ValuedAt": "2023-12-31", "amount": 100} for row in book.claims]
    return "several valuations", ["--event-id", "ClaimNo", "--revision", "ValuedAt"]


def local_midnights(book):
    for row in book.policies:
        row["time"] += "T00:00:00+01:00"
    return "--zone", ["--zone", "Europe/Berlin"]


def july_years(book):
    for row in (*book.policies, *book.claims):
        year, month = divmod(int(row["time"][:4]) * 12 + int(row["time"][5:7]) + 5, 12)
        row["time"] = f"{year}-{month + 1:02}{row['time'][7:]}"
    return "--year-start 7", ["--year-start", "7"]


FAULTS = [no_fault, exposure_on_claims, sum_insured_called_amount, id_spelt_otherwise, totals]
FAULTS += [policies_left_out, year_left_out, marks_for_ids, marks_for_amounts, rounded_ids]
FAULTS += [valuations, local_midnights, july_years]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_clean_premiums_or_their_cause(cli, fault):
    for seed in range(16):
        book = Book(random.Random(seed), half_life=seed % 2)
        MODELS["decay" if seed % 2 else "plain"].save("m.json")
        words, mend = fault(book) or (None, None)
        command = ["replay", *book.write(), "--model", "m.json", "--out", "-", *book.options]
        outcome = cli(*command)
        if outcome.status or figures(outcome) != book.expected:
            assert words and words in outcome.err, (seed, outcome.err)
        if mend or fault is no_fault:
            outcome = cli(*command, *(mend or ()))
            assert figures(outcome) == book.expected, seed
            # Few claims vary so much that a last year can look short, which is another matter.
            assert [w for w in warnings_of(outcome) if "looks incomplete" not in w] == [], seed

"""The report's section on the model: its parameters, and what each means."""

from collections.abc import Iterator
from html import escape

from stream_cred.display import cells
from stream_cred.report.contents import Contents
from stream_cred.report.markup import bullets, paragraph

# By the first words of a parameter's name.
_MEANINGS = {
    "Collective premium": "The rate for a contract without experience, before any excess.",
    "Variance within contracts": "How far one unit of a contract's experience varies by chance.",
    "Variance between contracts": "How far the contracts' true rates differ from each other.",
    "Weight for 50% credibility": "A contract this large is rated half on its own experience.",
    "Cap on each amount": "No single amount counts for more than this.",
    "Excess": "What the cap cuts off, shared among all contracts.",
    "Half-life": "Experience this old counts half.",
    "Family": "The shape of the claims' distribution.",
    "Gain": "The rule for how far each claim moves the premium.",
    "Balancing factor": "Makes the premiums add up to the claims.",
    "Years start in": "The month in which each of the book's years begins.",
    "Time zone": "The clock by which days and periods are cut.",
    "Least premium": "No premium is below this.",
    "Persistence": "How much of a contract's difference from the book lasts into the next period.",
    "Share of Bühlmann-Straub": "So much of each premium weighs all periods alike.",
    "On the books": "The share of the final total that is known at each age.",
    "Trend": "The change in the book's rate.",
    "Years ahead": "From the valuation date to the middle of the cover that is priced.",
    "Window": "Only cover and claims in these months count.",
}


def section(contents: Contents) -> Iterator[str]:
    model = contents.book.model
    yield paragraph(f"{model._title}.")
    yield "<dl>"
    for name, value in model._lines(contents.readable.per):
        term = f"{escape(name)}<small>{_meaning_of(name)}</small>"
        [text] = cells([value])
        yield f"<div><dt>{term}</dt><dd>{escape(text)}</dd></div>"
    yield "</dl>"

    # Warnings have a section of their own.
    findings = (model.evidence or {}).get("findings", ())
    yield bullets(str(finding) for finding in findings if finding not in contents.warnings)


def _meaning_of(name: str) -> str:
    for first_words, meaning in _MEANINGS.items():
        if name.strip().startswith(first_words):
            return meaning
    return ""

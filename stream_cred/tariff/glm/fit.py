"""The steps of a tariff's fit: check the choices, sum the log into classes, and estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted, warn
from stream_cred.events.keywords import speaking_of_keywords
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.rate_card.card import first_fault
from stream_cred.rate_card.expressions import level_of
from stream_cred.tariff.contents import Contents, Settings
from stream_cred.tariff.glm.class_sums import ClassSums
from stream_cred.tariff.glm.estimate import estimate
from stream_cred.tariff.glm.families import family_named
from stream_cred.tariff.glm.formula import Formula


@speaking_of_keywords("columns", "target", "family", "dispersion")
def fit_glm(
    data: Any,
    columns: Mapping[str, str | Sequence[str]] | None,
    earlier: Contents | None,
    target: str | None,
    choices: Mapping[str, Any],
) -> Contents:
    """All the steps of `TariffFit`, on a frame or files."""
    job = TariffFit(earlier, target, choices)
    with opened(data, job.naming(Naming.of(columns))) as log:
        job.read(Intake(log))
    return job.finish()


class TariffFit:
    """A fit in separate steps, so that the command can show progress and set bad rows aside.

    Open the log with `naming`, `read` it, then `finish`. The rows are added to the sums of
    `earlier`.
    """

    def __init__(
        self, earlier: Contents | None, target: str | None, choices: Mapping[str, Any]
    ) -> None:
        self.settings = _settings(earlier, {k: v for k, v in choices.items() if v is not None})
        family = family_named(self.settings.family)
        target = target or (earlier.card.target if earlier else family.targets[0])
        if target not in family.targets:
            raise InputError(
                f"The target of the {family.name} family cannot be {quoted(target)}. "
                f"Use {', '.join(family.targets)}."
            )
        if family.name == "poisson" and target != "frequency" and not self.settings.dispersion:
            raise InputError(
                "Amounts are not Poisson counts: the intervals would depend on the currency. "
                "Use --target frequency or another family, or give --dispersion."
            )
        self.sums = ClassSums(Formula(self.settings.formula), family, target)
        if earlier:
            if target != earlier.card.target:
                raise InputError(
                    f'The tariff has sums for the target "{earlier.card.target}" only.'
                )
            self.sums.restore(earlier.sums, earlier.has_ids)

    def naming(self, given: Naming) -> Naming:
        return replace(given, factors=self.sums.formula.columns, needs_contracts=False)

    def read(self, intake: Intake) -> None:
        self.sums.read(intake)
        for message in intake.warnings():
            warn(message)

    def finish(self, progress: bool = False) -> Contents:
        return estimate(self.sums, self.settings, progress)


def _settings(earlier: Contents | None, given: dict[str, Any]) -> Settings:
    """The settings: those `given`, over those of an `earlier` tariff, over the defaults."""
    before = earlier.settings.model_dump() if earlier else {}
    if "family" in given:
        given["family"] = family_named(given["family"]).name
    for key in ("formula", "family"):
        if key not in before | given:
            raise InputError(f"A tariff needs a {key}. Give --{key}, or --start from a tariff.")
        if earlier and given.get(key, before[key]) != before[key]:
            raise InputError(
                f"The tariff's sums are for the {key} {quoted(before[key])}. "
                "To change it, fit all the logs again."
            )
    for key in given.keys() & {"priors", "references"}:
        if not isinstance(given[key], Mapping):
            raise InputError(f"{key} must be a mapping, with a factor or a term as each key.")
        given[key] = {**before.get(key, {}), **given[key]}
    chosen = before | given
    chosen["references"] = {k: level_of(v) for k, v in chosen.get("references", {}).items()}
    family = family_named(chosen["family"])
    if chosen.setdefault("link", family.links[0]) not in family.links:
        raise InputError(
            f"The link of the {family.name} family cannot be {quoted(chosen['link'])}. "
            f"Use {', '.join(family.links)}."
        )
    if family.name == "unifed" and chosen.get("dispersion") not in (None, 1):
        raise InputError("The dispersion of the unifed family is always 1.")
    try:
        return Settings.model_validate(chosen)
    except ValidationError as error:
        if (place := error.errors()[0]["loc"])[0] == "priors":
            raise InputError(
                f"The prior of {quoted(place[1])} must be a mean and a standard deviation above "
                'zero, or "flat".'
            ) from None
        raise InputError(f"{first_fault(error)}.") from None

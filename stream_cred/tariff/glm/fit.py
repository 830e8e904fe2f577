"""The steps of a tariff's fit: check the choices, sum the log into classes, and estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted, warn
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.hints import Hint, Option
from stream_cred.rate_card.expressions import level_of
from stream_cred.rate_card.tariff_file import first_fault
from stream_cred.tariff.contents import Contents, Settings
from stream_cred.tariff.glm.class_sums import ClassSums
from stream_cred.tariff.glm.estimate import estimate
from stream_cred.tariff.glm.families import Family, family_named
from stream_cred.tariff.glm.formula import Formula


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
        self.settings = _settings(earlier, choices)
        family = family_named(self.settings.family)
        if not target:
            target = earlier.card.target if earlier else family.targets[0]
        _check_target(target, family, self.settings)
        self.sums = ClassSums(Formula(self.settings.formula), family, target)
        if earlier:
            if target != earlier.card.target:
                raise InputError(
                    f'The tariff has sums for the target "{earlier.card.target}" only.'
                )
            self.sums.restore(earlier.sums, earlier.has_ids)

    def naming(self, naming: Naming) -> Naming:
        """The user's naming of the log's columns, with the formula's factors."""
        return replace(naming, factors=self.sums.formula.columns, needs_contracts=False)

    def read(self, intake: Intake) -> None:
        self.sums.read(intake)
        for message in intake.warnings():
            warn(message)

    def finish(self, progress: bool = False) -> Contents:
        return estimate(self.sums, self.settings, progress)


def _check_target(target: str, family: Family, settings: Settings) -> None:
    if target not in family.targets:
        raise InputError(
            f"The target of the {family.name} family cannot be {quoted(target)}. "
            f"Use {', '.join(family.targets)}."
        )
    if family.name == "poisson" and target != "frequency" and not settings.dispersion:
        advice = Hint(
            " Use {} or another family, or give {}.",
            Option("target", "frequency"),
            Option("dispersion"),
        )
        raise InputError(
            f"Amounts are not Poisson counts: the intervals would depend on the currency.{advice}"
        )


def _settings(earlier: Contents | None, choices: Mapping[str, Any]) -> Settings:
    """The settings: the `choices` that are not None, over an `earlier` tariff's, over defaults."""
    old = earlier.settings.model_dump() if earlier else {}
    new = {name: value for name, value in choices.items() if value is not None}
    if "family" in new:
        new["family"] = family_named(new["family"]).name
    for name in ("formula", "family"):
        _check_settled(name, old, new)

    settings = old | new
    for name in ("priors", "references"):  # these are merged key by key
        if not isinstance(new.get(name, {}), Mapping):
            raise InputError(f"{name} must be a mapping, with a factor or a term as each key.")
        settings[name] = {**old.get(name, {}), **new.get(name, {})}
    references = settings["references"]
    settings["references"] = {factor: level_of(value) for factor, value in references.items()}

    family = family_named(settings["family"])
    settings.setdefault("link", family.links[0])
    _check_suits_family(settings, family)
    return _validate(settings)


def _check_settled(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Check a setting that the class sums depend on: it must be given, and cannot change."""
    if name not in old and name not in new:
        advice = Hint(" Give {}, or {} from a tariff.", Option(name), Option("start"))
        raise InputError(f"A tariff needs a {name}.{advice}")
    if name in old and name in new and new[name] != old[name]:
        raise InputError(
            f"The tariff's sums are for the {name} {quoted(old[name])}. "
            "To change it, fit all the logs again."
        )


def _check_suits_family(settings: Mapping[str, Any], family: Family) -> None:
    if settings["link"] not in family.links:
        raise InputError(
            f"The link of the {family.name} family cannot be {quoted(settings['link'])}. "
            f"Use {', '.join(family.links)}."
        )
    if family.name == "unifed" and settings.get("dispersion") not in (None, 1):
        raise InputError("The dispersion of the unifed family is always 1.")


def _validate(settings: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(settings)
    except ValidationError as error:
        name, *keys = error.errors()[0]["loc"]
        if name == "priors":
            raise InputError(
                f"The prior of {quoted(keys[0])} must be a mean and a standard deviation above "
                'zero, or "flat".'
            ) from None
        raise InputError(f"{first_fault(error)}.") from None

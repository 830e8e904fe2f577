"""Fit a tariff to a log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from pydantic import ValidationError

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, quoted, warn
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.rating_plan.expressions import level_of
from stream_cred.tariff.glm.class_sums import ClassSums
from stream_cred.tariff.glm.estimate import estimate
from stream_cred.tariff.glm.families import family_named
from stream_cred.tariff.glm.formula import Formula
from stream_cred.tariff.tariff import Settings, Tariff, first_fault, load_tariff


def fit_tariff(
    data: Any,
    formula: str | None = None,
    family: str | None = None,
    *,
    target: str | None = None,
    link: str | None = None,
    priors: Mapping[str, Any] | None = None,
    references: Mapping[str, Any] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    start: Tariff | str | PathLike[str] | None = None,
    seed: int | None = None,
    **more: Any,
) -> Tariff:
    """Fit a Bayesian GLM to a frame, a file or a list of files.

    `priors` maps a term, a factor, "*" or "dispersion" to a normal's (mean, standard deviation)
    or to "flat"; `references` maps a factor to its base level. The rows are added to those of
    `start`, whose choices stand unless they are given again. `dispersion` fixes φ, and `chains`,
    `draws` and `warmup` size the sampling.
    """
    choices = {"link": link, "priors": priors, "references": references, "seed": seed, **more}
    job = TariffFit(start, target, {"formula": formula, "family": family, **choices})
    with opened(data, job.naming(Naming.of(columns))) as log:
        job.read(Intake(log))
    return job.finish()


class TariffFit:
    """The steps of a fit, apart, so that a command can show progress and set rows aside."""

    def __init__(
        self,
        start: Tariff | str | PathLike[str] | None,
        target: str | None,
        choices: Mapping[str, Any],
    ) -> None:
        earlier = load_tariff(start) if isinstance(start, str | PathLike) else start
        self.settings = _settle(earlier, {k: v for k, v in choices.items() if v is not None})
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
            self.sums.restore(earlier.contents.sums, earlier.contents.has_ids)

    def naming(self, given: Naming) -> Naming:
        return replace(given, factors=self.sums.formula.columns, needs_contracts=False)

    def read(self, intake: Intake) -> None:
        self.sums.read(intake)
        for message in intake.warnings():
            warn(message)

    def finish(self, progress: bool = False) -> Tariff:
        return estimate(self.sums, self.settings, progress)


def _settle(earlier: Tariff | None, given: dict[str, Any]) -> Settings:
    before = earlier.contents.settings.model_dump() if earlier else {}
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

"""The command `stream-cred tariff fit`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_cred.cli.options import LogOptions, Names, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError, printable

if TYPE_CHECKING:
    from stream_cred.tariff.tariff import Tariff


def _glm(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Tariff")


def _sampling(help: str) -> Any:
    return typer.Option(metavar="N", help=help, rich_help_panel="Sampling")


@dataclass
class GlmOptions:
    formula: Annotated[str | None, _glm("--formula", "TEXT", 'Such as "area + C(agecat)".')] = None
    family: Annotated[
        str | None, _glm("--family", "NAME", "poisson, gamma, normal, inverse-gaussian or unifed.")
    ] = None
    link: Annotated[
        str | None, _glm("--link", "NAME", "log, identity or inverse; unifed: logit or canonical.")
    ] = None
    priors: Annotated[
        Names, _glm("--prior", "NAME=MEAN,SD", "For a term, a factor, * or dispersion; or =flat.")
    ] = None
    references: Annotated[Names, _glm("--reference", "FACTOR=LEVEL", "A base level.")] = None
    dispersion: Annotated[float | None, _glm("--dispersion", "X", "Fix the dispersion.")] = None
    seed: Annotated[int | None, _sampling("The same seed gives the same tariff (0).")] = None
    chains: Annotated[int | None, _sampling("Chains to run (4).")] = None
    draws: Annotated[int | None, _sampling("Draws to keep from each chain (2,000).")] = None
    warmup: Annotated[int | None, _sampling("Draws that tune each chain first (400).")] = None


@with_groups
def fit(
    source: LogOptions,
    glm: GlmOptions,
    target: Annotated[
        str | None, _glm("--target", "NAME", "frequency, severity, loss or duration.")
    ] = None,
    start: Annotated[
        Path | None, _glm("--start", "FILE", "Add the logs to this tariff, and fit it again.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE|-", help="Write the tariff file; - for here.")
    ] = None,
    classes: Annotated[
        Path | None, typer.Option(metavar="FILE|-", help="Write each class's premium as a table.")
    ] = None,
) -> None:
    """Fit class rates to rating factors, by a Bayesian GLM with entropic estimates."""
    from stream_cred.cli import log_options, summary
    from stream_cred.files import open_log
    from stream_cred.files.output import STANDARD_OUTPUT, write_table
    from stream_cred.tariff.glm.fit import TariffFit
    from stream_cred.tariff.tariff import Tariff, load_tariff

    if not source.logs:
        raise InputError("Give tariff fit one or more logs.")
    log_options.check_outputs([source.rejects, classes], source.logs, [out])
    log_options.check_outputs([source.rejects, classes], [start])  # --out may replace it
    choices = vars(glm) | {"priors": _priors(glm.priors), "references": _references(glm.references)}
    earlier = load_tariff(start).contents if start else None
    job = TariffFit(earlier, target, choices)
    with (
        open_log(source.logs, job.naming(log_options.naming(source))) as log,
        log_options.reading(log, source.rejects) as intake,
    ):
        job.read(intake)
    tariff = Tariff(job.finish(progress=sys.stderr.isatty()))

    if out == STANDARD_OUTPUT:
        print(tariff.contents.model_dump_json())
    elif out:
        tariff.save(out)
    if classes:
        write_table(tariff.classes(), classes)
    account = summary.describe_intake(intake, source.rejects)
    if STANDARD_OUTPUT in (out, classes):
        say(account)
    else:
        print(_describe(tariff), account, sep="\n\n")


def _priors(texts: Names) -> dict[str, str | list[str]]:
    # A prior's name may hold a level, and so an equals sign. The last one parts it from the value.
    pairs = _pairs("--prior", texts, str.rpartition, example="Intercept=-1.5,1")
    return {name: _prior(value) for name, value in pairs.items()}


def _prior(text: str) -> str | list[str]:
    if text == "flat":
        return text
    return [part.strip() for part in text.split(",")]


def _references(texts: Names) -> dict[str, str]:
    # Here it is the value, a level, that may hold an equals sign.
    return _pairs("--reference", texts, str.partition, example="area=C")


def _pairs(
    flag: str, texts: Names, split: Callable[[str, str], tuple[str, str, str]], example: str
) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated option."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = map(str.strip, split(text, "="))
        if not (name and value):
            raise InputError(f"{flag} {text} must be NAME=VALUE, as in {flag} {example}.")
        if name in pairs:
            raise InputError(f"{flag} names {name} twice. Give it once.")
        pairs[name] = value
    return pairs


def _describe(tariff: "Tariff") -> str:
    from stream_cred.cli.summary import describe_figures, describe_table

    card = tariff.card
    formula = tariff.contents.settings.formula
    heading = [f"Tariff for {card.target}: {tariff.family}, {card.link} link, on {formula}"]
    for factor, levels in card.levels.items():
        heading.append(f"  First level of {factor}: {levels[0]}")

    columns = ["term", "entropic", "maximum_likelihood", "lower", "upper", "significance"]
    coefficients = describe_table(tariff.coefficients().select(columns), whole=True)
    evidence = {"dispersion": tariff.dispersion, **tariff.evidence}
    evidence["ess"] = round(evidence["ess"])
    checks = describe_figures(tariff.checks)

    paragraphs = [
        "\n".join(map(printable, heading)),
        f"Coefficients, with 95% posterior intervals\n{coefficients}",
        f"Evidence\n{describe_figures(evidence)}",
        f"Posterior predictive p-values (near 0 or 1 is a misfit)\n{checks}",
    ]
    return "\n\n".join(paragraphs)

"""Independent normal priors, from what the user gave and defaults for the rest."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import Term
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.contents import Prior
from stream_cred.tariff.glm.formula import INTERCEPT
from stream_cred.tariff.glm.likelihood import Glm

DISPERSION, OTHERS = "dispersion", "*"


class Priors(NamedTuple):
    centre: Floats
    precision: Floats  # 0 where flat
    dispersion: tuple[float, float] | None  # a normal cut at zero; None is flat in log φ


def resolve(given: Mapping[str, Prior], glm: Glm) -> Priors:
    """Each term's prior: the one `given` under its most exact name, or else the default."""
    terms = glm.card.terms
    for key in sorted(given.keys() - {DISPERSION, OTHERS, *(k for t in terms for k in _keys(t))}):
        raise InputError(
            f"The prior {quoted(key)} names no term or factor. Use {OTHERS}, {DISPERSION}, a "
            f"factor, or one of {', '.join(term.name for term in terms[:30])}."
        )
    chosen = [
        next((given[key] for key in _keys(term) if key in given), default)
        for term, default in zip(terms, _defaults(glm), strict=True)
    ]
    centre, sd = np.array([(0.0, np.inf) if prior == "flat" else prior for prior in chosen]).T
    dispersion = given.get(DISPERSION, "flat")
    precision = np.maximum(sd, 1e-100) ** -2.0
    return Priors(centre, precision, None if dispersion == "flat" else dispersion)


def _keys(term: Term) -> list[str]:
    """The names that a term's prior may have, the most exact first."""
    if term.name == INTERCEPT:
        return [INTERCEPT, INTERCEPT.lower()]
    texts = [*term.levels, *term.numbers]
    own = [texts[0], f"C({texts[0]})", *expression(texts[0]).names] if len(texts) == 1 else []
    return [term.name, *own, OTHERS]


def _defaults(glm: Glm) -> list[Prior]:
    """Weak priors: a level, or a standard deviation of a number, may scale a rate by about e."""
    size = float(np.sqrt(np.average(glm.y**2, weights=glm.weight)))
    unit = {"identity": 2 * size, "inverse": 2 / size, "canonical": 3.0}.get(glm.card.link, 1.0)
    has_intercept = any(term.name == INTERCEPT for term in glm.card.terms)
    centres = np.zeros(len(glm.card.terms)) if has_intercept else glm.flat_start()
    return [
        "flat" if term.name == INTERCEPT else (centre, unit / _scale(term, column))
        for term, centre, column in zip(glm.card.terms, centres, glm.design.T, strict=True)
    ]


def _scale(term: Term, column: Floats) -> float:
    return float(column.std() or abs(column[0])) if term.numbers else 1.0

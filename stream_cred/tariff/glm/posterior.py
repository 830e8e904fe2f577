"""Sample a GLM's posterior with nutpie, and check the chains with ArviZ."""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, warn
from stream_cred.jit.compile import Floats
from stream_cred.tariff.contents import Settings
from stream_cred.tariff.glm.libraries import library
from stream_cred.tariff.glm.likelihood import Glm
from stream_cred.tariff.glm.priors import Priors

_GOOD_R_HAT, _WORST_R_HAT = 1.01, 1.05
_GOOD_ESS, _WORST_ESS = 400, 100
_WORST_DIVERGENT = 0.01


class Chains(NamedTuple):
    values: Floats  # by chain, draw and parameter; the dispersion, if it was sampled, is last
    divergences: int


class Posterior:
    """The posterior density, in coordinates where it is close to a standard normal.

    The sampler then needs few steps a draw, however the terms are scaled or correlated. If the
    dispersion `varies`, it is sampled too, and `dispersion` is only a first guess.
    """

    def __init__(self, glm: Glm, priors: Priors, dispersion: float, varies: bool) -> None:
        self.glm, self.priors, self.dispersion, self.varies = glm, priors, dispersion, varies
        mode = glm.maximise(glm.flat_start(), priors.centre, priors.precision * dispersion)
        for place in np.flatnonzero(mode.unbounded & (priors.precision == 0)):
            raise InputError(
                f"The data do not bound {glm.card.terms[place].name}, as when a level has no "
                "claims, and its prior is flat. Give it a normal prior, or merge levels."
            )
        self._mode, self._spread = mode.coefficients, mode.spread() * np.sqrt(dispersion)
        self._terms, self._log_spread = len(self._mode), np.sqrt(2 / len(glm.y))

    def log_density(self, point: Floats) -> tuple[float, Floats]:
        """The log density at a point, up to a constant, and its gradient."""
        glm, priors, gradient = self.glm, self.priors, np.empty(len(point))
        coefficients = self._mode + self._spread @ point[: self._terms]
        with np.errstate(all="ignore"):
            misfit, slope = glm.misfit(glm.design @ coefficients)
            dispersion = self._dispersion_at(point[-1]) if self.varies else self.dispersion
            offset = coefficients - priors.centre
            pull = priors.precision * offset
            density = -misfit / dispersion - pull @ offset / 2
            gradient[: self._terms] = -(slope @ glm.design / dispersion + pull) @ self._spread
            if self.varies:
                more, rise = self._of_dispersion(dispersion)
                density += more
                gradient[-1] = (misfit / dispersion + rise) * self._log_spread
        return float(density), gradient

    def _dispersion_at(self, coordinate: Any) -> Any:
        return self.dispersion * np.exp(self._log_spread * coordinate)

    def _of_dispersion(self, dispersion: float) -> tuple[float, float]:
        """The normaliser's and the prior's terms of the log density, and their slope in log φ."""
        family, weight = self.glm.family, self.glm.weight
        density = family.normaliser(weight, dispersion)
        slope = -family.expected_deviance(weight, dispersion) / (2 * dispersion)
        if self.priors.dispersion:
            centre, sd = self.priors.dispersion
            density += np.log(dispersion) - ((dispersion - centre) / sd) ** 2 / 2
            slope += 1 - dispersion * (dispersion - centre) / sd**2
        return density, slope

    def sample(self, settings: Settings, progress: bool = False) -> Chains:
        size = self._terms + self.varies
        model = library("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: self.log_density,
            lambda *_: lambda point: {"point": np.array(point)},
            [np.dtype(float)],
            [(size,)],
            ["point"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
        )
        run = library("nutpie").sample(
            model,
            draws=settings.draws,
            tune=settings.warmup,
            chains=settings.chains,
            cores=1,  # the density holds the interpreter's lock, so threads would only queue
            seed=settings.seed,
            save_warmup=False,
            progress_bar=progress,
            blocking=False,  # or an interrupt would return a partial sample as if it were whole
        )
        try:
            trace = run.wait()
        except RuntimeError as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"The chains could not run ({reason}). Use the log link, or narrower priors."
            ) from None
        except KeyboardInterrupt:
            run.cancel()
            raise
        values = np.array(trace.posterior["point"])
        values[..., : self._terms] = self._mode + values[..., : self._terms] @ self._spread.T
        if self.varies:
            values[..., -1] = self._dispersion_at(values[..., -1])
        return Chains(values, int(trace.sample_stats["diverging"].sum()))


def diagnose(chains: Chains, names: list[str]) -> tuple[Floats, Floats]:
    """Each parameter's R-hat and bulk effective sample size. Refuses chains that are no use."""
    arviz, each = library("arviz"), np.moveaxis(chains.values, -1, 0)
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num([arviz.rhat(values) for values in each], nan=np.inf, posinf=np.inf)
        ess = np.nan_to_num([arviz.ess(values) for values in each])
    slowest, scarcest = int(r_hat.argmax()), int(ess.argmin())
    found = (
        f"R-hat is {r_hat[slowest]:.3f} for {names[slowest]}, the effective sample size is "
        f"{ess[scarcest]:.0f} for {names[scarcest]}, and {counted(chains.divergences, 'draw')} "
        "diverged. Raise --draws and --warmup; if draws diverge, use the log link, narrow the "
        "priors or merge thin levels."
    )
    divergent = chains.divergences / each[0].size
    if r_hat.max() > _WORST_R_HAT or ess.min() < _WORST_ESS or divergent > _WORST_DIVERGENT:
        raise InputError(f"The chains have not converged: {found}")
    if r_hat.max() > _GOOD_R_HAT or ess.min() < _GOOD_ESS or divergent:
        warn(f"The chains have barely converged: {found}")
    return r_hat, ess

"""Sample a GLM's posterior with nutpie, and check the chains with ArviZ."""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, warn
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Floats
from stream_cred.tariff.contents import Settings
from stream_cred.tariff.glm.libraries import library
from stream_cred.tariff.glm.likelihood import Glm
from stream_cred.tariff.glm.priors import Priors

# Chains that miss a good figure give a warning, and those beyond a worst one are refused.
_GOOD_R_HAT = 1.01
_WORST_R_HAT = 1.05
_GOOD_ESS = 400
_WORST_ESS = 100
_WORST_DIVERGENT = 0.01  # as a share of the draws; any at all give a warning
_START_RANGE = 2  # in standard deviations from the mode: chains must start apart for R-hat to tell


class Chains(NamedTuple):
    values: Floats  # by chain, draw and parameter; the dispersion, if it was sampled, is last
    divergences: int


class Convergence(NamedTuple):
    r_hat: Floats  # by parameter
    ess: Floats  # the bulk effective sample size, by parameter


class Posterior:
    """The posterior density, in coordinates where it is close to a standard normal.

    The sampler then needs few steps a draw, however the terms are scaled or correlated. If the
    dispersion `varies`, it is sampled too, and `dispersion` is only a first guess.
    """

    def __init__(self, glm: Glm, priors: Priors, dispersion: float, varies: bool) -> None:
        self.glm = glm
        self.priors = priors
        self.dispersion = dispersion
        self.varies = varies
        mode = glm.maximise(glm.flat_start(), priors.centre, priors.precision * dispersion)
        improper = np.flatnonzero(mode.unbounded & (priors.precision == 0))
        if len(improper):
            raise InputError(
                f"The data do not bound {glm.card.terms[improper[0]].name}, as when a level has no "
                "claims, and its prior is flat. Give it a normal prior, or merge levels."
            )
        self._terms = len(mode.coefficients)
        self._mode = mode.coefficients
        self._spread = mode.spread() * np.sqrt(dispersion)
        self._log_spread = np.sqrt(2 / len(glm.y))  # about the standard deviation of log φ

    def log_density(self, point: Floats) -> tuple[float, Floats]:
        """The log density at a point, up to a constant, and its gradient."""
        design = self.glm.design
        coefficients = self._mode + self._spread @ point[: self._terms]
        gradient = np.empty(len(point))
        with np.errstate(all="ignore"):
            misfit, slope = self.glm.misfit(design @ coefficients)
            dispersion = self._dispersion_at(point[-1]) if self.varies else self.dispersion
            offset = coefficients - self.priors.centre
            pull = self.priors.precision * offset
            density = -misfit / dispersion - pull @ offset / 2
            gradient[: self._terms] = -(slope @ design / dispersion + pull) @ self._spread
            if self.varies:
                dispersion_density, dispersion_slope = self._dispersion_terms(dispersion)
                density += dispersion_density
                gradient[-1] = (misfit / dispersion + dispersion_slope) * self._log_spread
        return float(density), gradient

    def _dispersion_at(self, coordinate: Any) -> Any:
        return self.dispersion * np.exp(self._log_spread * coordinate)

    def _dispersion_terms(self, dispersion: float) -> tuple[float, float]:
        """The normaliser's and the prior's terms of the log density, and their slope in log φ."""
        family = self.glm.family
        weight = self.glm.weight
        density = family.normaliser(weight, dispersion)
        slope = -family.expected_deviance(weight, dispersion) / (2 * dispersion)
        if self.priors.dispersion:
            centre, sd = self.priors.dispersion
            density += np.log(dispersion) - ((dispersion - centre) / sd) ** 2 / 2
            slope += 1 - dispersion * (dispersion - centre) / sd**2
        return density, slope

    def sample(self, settings: Settings, progress: bool = False) -> Chains:
        run = library("nutpie").sample(
            self._nutpie_model(),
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

    def _nutpie_model(self) -> Any:
        """The density as nutpie takes it. Its trace has one variable, "point"."""
        size = self._terms + 1 if self.varies else self._terms

        def record(point: Floats) -> dict[str, Floats]:
            return {"point": np.array(point)}

        def first_point(seed: int) -> Floats:
            return np.random.default_rng(seed).uniform(-_START_RANGE, _START_RANGE, size)

        return library("nutpie.compiled_pyfunc").from_pyfunc(
            ndim=size,
            make_logp_fn=lambda: self.log_density,
            make_expand_fn=lambda *_: record,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["point"],
            make_initial_point_fn=first_point,
        )

    def pool(self, chains: Chains) -> tuple[Floats, Floats]:
        """The draws of all the chains: a row of coefficients for each, and its dispersion."""
        pooled = chains.values.reshape(-1, chains.values.shape[-1])
        coefficients = pooled[:, : self._terms]
        if self.varies:
            return coefficients, pooled[:, -1]
        return coefficients, np.full(len(pooled), self.dispersion)


def diagnose(chains: Chains, names: list[str]) -> Convergence:
    """Measure how well the chains converged, and refuse those that are no use."""
    arviz = library("arviz")
    by_parameter = np.moveaxis(chains.values, -1, 0)
    with np.errstate(all="ignore"):
        r_hat = np.array([arviz.rhat(values) for values in by_parameter])
        ess = np.array([arviz.ess(values) for values in by_parameter])
    # A chain that never moved gives NaN, which is the worst of results.
    r_hat = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
    ess = np.nan_to_num(ess)

    advice = Hint(
        " Raise {} and {}; if draws diverge, use the log link, narrow the priors or merge thin "
        "levels.",
        Option("draws"),
        Option("warmup"),
    )
    report = (
        f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, the effective sample size is "
        f"{ess.min():.0f} for {names[ess.argmin()]}, and {counted(chains.divergences, 'draw')} "
        f"diverged.{advice}"
    )
    divergent = chains.divergences / by_parameter[0].size
    if r_hat.max() > _WORST_R_HAT or ess.min() < _WORST_ESS or divergent > _WORST_DIVERGENT:
        raise InputError(f"The chains have not converged: {report}")
    if r_hat.max() > _GOOD_R_HAT or ess.min() < _GOOD_ESS or divergent:
        warn(f"The chains have barely converged: {report}")
    return Convergence(r_hat, ess)

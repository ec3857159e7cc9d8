"""Stratonovich's reading of a noise, as Itô's with another drift."""

from dataclasses import replace

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.schemes.taylor import Expansion


def as_ito(sde: Sde) -> Sde:
    """b gains ½ Σ σⱼₖ ∂ⱼσᵢₖ."""
    along = Expansion(sde).along_noise
    rows = zip(sde.drift, sde.diffusion, strict=True)
    return replace(sde, drift=[b + sum(along(noise, entry) for noise, entry in enumerate(row)) / 2 for b, row in rows])

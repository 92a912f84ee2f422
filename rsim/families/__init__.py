"""The laws of the response: errors that are added to the link, or counts, classes and amounts."""

from rsim.families._families import (
    Binomial,
    Custom,
    Family,
    Gamma,
    Gaussian,
    LogGamma,
    LogNormal,
    NegativeBinomial,
    Poisson,
    Tweedie,
)

__all__ = [
    "Binomial",
    "Custom",
    "Family",
    "Gamma",
    "Gaussian",
    "LogGamma",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "Tweedie",
]

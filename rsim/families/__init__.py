"""Error laws with density ``Q(γ)·exp(γ·t(s))``: one mode, and one nuisance parameter γ."""

from rsim.families._families import Custom, Family, Gamma, Gaussian, LogGamma

__all__ = ["Custom", "Family", "Gamma", "Gaussian", "LogGamma"]

"""The panels of `Fit.plot`. Only this package imports matplotlib when it is itself imported."""

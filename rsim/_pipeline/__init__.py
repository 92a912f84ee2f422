"""From the caller's rows to the parts of a fit, which `rsim._results` then presents."""

"""`Model` and `Fit`: prediction, saving, the summary, the plots and the page."""

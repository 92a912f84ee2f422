"""Showing a fit: the summary, the plots and the HTML page."""

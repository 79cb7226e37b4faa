"""The model of one time series: responses, noise, and generalised least squares."""

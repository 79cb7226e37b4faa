"""Reading events, confounds and covariates."""

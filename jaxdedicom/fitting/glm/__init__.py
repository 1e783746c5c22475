"""What a loss, effects, covariates or an offset add to the options and to each step of a fit."""

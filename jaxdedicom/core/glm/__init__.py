"""The mathematics of any other loss, and of effects, covariates and the offset."""

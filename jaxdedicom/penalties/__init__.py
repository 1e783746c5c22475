"""The penalties that a fitter takes as `penalty`."""

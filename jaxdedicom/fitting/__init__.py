"""From a fitter's arguments to its `Fit`."""

"""One module per model: its parameters, its starts and its fitter."""

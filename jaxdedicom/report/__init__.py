"""Results as DataFrames and as a web page."""

"""The machinery that every model shares."""

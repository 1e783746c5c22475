"""What refits of a table say about its fit."""

"""Tables: their labels, accepted forms, checks, storage and preprocessing."""

"""Bounds on what any fit of a complete table can explain, and the proof that a fit reaches one."""

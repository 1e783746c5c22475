"""Compiling, the cache, threads, chunks, padding and progress: all that runs a program, whatever it computes."""

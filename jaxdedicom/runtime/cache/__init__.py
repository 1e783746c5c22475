"""Compiled programs, kept between processes. A cache that fails is only slower."""

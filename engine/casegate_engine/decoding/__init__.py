"""Bytes -> named fields. `formats` is where a format other than plain JSON enters."""

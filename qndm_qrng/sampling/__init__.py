"""Backends and samplers: from a compiled circuit to blocks of shots."""

"""Runs on this computer: sampling, resuming, analysing and verifying."""

"""Runs on IBM Quantum: quoting, submitting and collecting."""

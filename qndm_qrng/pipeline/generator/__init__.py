"""`QuantumRandom`, and the supplies of bytes behind it."""

"""The search for designs. No Qiskit."""

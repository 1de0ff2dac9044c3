"""Scan files, and the steps from their frames to sinograms of line integrals."""

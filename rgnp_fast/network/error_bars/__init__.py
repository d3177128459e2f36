"""Fits the network's error bars, to real errors or to those that its residual implies."""

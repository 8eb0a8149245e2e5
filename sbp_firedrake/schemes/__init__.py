"""Discretizations in space: what they share, flux differencing, and standard DG."""

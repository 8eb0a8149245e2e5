"""Turbulence models for `NavierStokes`, the law of the wall, and turbulent inflow."""

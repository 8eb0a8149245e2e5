"""The formulas of the turbulence models of `NavierStokes`, and the law of the wall."""

"""The CFD General Notation System, in HDF5 or ADF."""

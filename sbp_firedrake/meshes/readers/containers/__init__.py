"""HDF5, netCDF and ADF: the binary containers in which several formats keep their arrays."""
